import json
from dataclasses import replace

import numpy as np
import pytest

from streamer import Estimator, InputError, load_model
from streamer.estimation.model.archive import read_archive, write_archive
from streamer.estimation.model.model_file import save_model
from streamer.estimation.model.published import PublishedModel, windows
from streamer.papers.barnacles import barnacles, random_search
from streamer.papers.catalogue import METHODS
from streamer.papers.train import cleaned, examples, fit, ticks_of, train_method
from streamer.records.trip import Trip
from streamer.sources.files.tables.trip_file import read_trip

PACK = (96, 61.7)


@pytest.fixture(scope="module")
def trips(i3_trip):
    return [i3_trip(name, 0, 700) for name in ("A07", "B11", "B17", "B25", "B26", "A02")]


@pytest.fixture(scope="module")
def trip61(data_dir):
    return Trip.from_readings("61", read_trip(data_dir / "bmw_i3/test/TripB29.csv"))


def small(name):
    if name == "cnn-lstm":
        pytest.importorskip("torch", reason="needs the torch extra: .venv/bin/pip install -e '.[torch]'")
        return replace(METHODS[name].having(filters=6, layers=2, width=3, units=8, epochs=8), max_rows=800)
    return replace(METHODS[name], max_rows=800)


def stored(published, path):
    ours = load_model("bmw-i3-60ah")
    save_model(
        PublishedModel(
            name="rival",
            cells=PACK[0],
            capacity_ah=PACK[1],
            circuit=ours.circuit,
            coverage=ours.coverage,
            published=published,
        ),
        path,
    )
    return path


@pytest.mark.parametrize("name", METHODS)
def test_method_streams_trip_61_as_its_library_predicts(name, trips, trip61, tmp_path):
    method = small(name)
    published, fitted = fit(method, *examples(method, trips, PACK))
    estimator = Estimator(load_model(stored(replace(published, half_width_pct=5.0), tmp_path / "m.npz")))
    estimates = list(filter(None, map(estimator.step, trip61.samples())))
    inputs = windows(ticks_of(trip61, PACK)[0], method.inputs, method.window)
    expected_pct = 100 * fitted.predict((inputs - published.arrays["low"]) / published.arrays["span"])
    assert np.ptp(expected_pct) > 0.1
    assert [e.soc_pct for e in estimates] == pytest.approx(expected_pct.clip(0, 100), abs=1e-3)
    assert all(e.soc_low_pct < e.soc_high_pct for e in estimates)


def test_cnn_lstm_is_tuned_and_gets_bounds_from_held_out_trips(trips, monkeypatch):
    small("cnn-lstm")
    for name, value in {"POPULATION": 2, "GENERATIONS": 1, "TRIAL_ROWS": 200}.items():
        monkeypatch.setattr(f"streamer.papers.train.{name}", value)
    model = train_method(replace(METHODS["cnn-lstm"].having(epochs=2), max_rows=300), trips, name="m")
    assert {"filters", "layers", "width"} <= set(model.card["settings"])
    assert model.card["whole"]["coverage_pct"] >= 94


def test_command_trains_and_evaluates_a_method(data_dir, run_command, tmp_path):
    files = [data_dir / f"bmw_i3/train/Trip{name}.csv.gz" for name in ("A04", "B11", "B13", "B26")]
    assert run_command("train", *files, "--method", "elm", "--out", tmp_path / "m.npz").returncode == 0
    done = run_command("evaluate", files[1], "--model", tmp_path / "m.npz", "--json", "--report", tmp_path / "r.html")
    pooled = json.loads(done.stdout)["pooled"]
    assert (pooled["fused"]["rmse_pct"] < 3, pooled["forest"]["rows"]) == (True, 0)


@pytest.mark.parametrize("array", ["method_right", "method_low", "method_feature"])
def test_damaged_method_is_refused(trips, tmp_path, array):
    method = small("sulaiman-rf")
    metadata, arrays = read_archive(path := stored(fit(method, *examples(method, trips, PACK))[0], tmp_path / "m.npz"))
    write_archive(path, metadata, {**arrays, array: arrays[array][:-1]})
    with pytest.raises(InputError, match="damaged"):
        load_model(path)


def test_cleaning_drops_duplicates_and_outliers():
    inputs = np.array([1.0, 1, 2, 3, 4, 50])[:, None, None]
    assert cleaned(inputs, np.array([10.0, 10, 20, 30, 40, 50]))[1].tolist() == [10, 20, 30, 40]


@pytest.mark.parametrize("optimum", [0.0, 2.0])
def test_barnacles_find_a_known_optimum_better_than_random_search_at_the_same_budget(optimum):
    def least(search, seed):
        calls = []
        _, cost = search(
            lambda x: calls.append(x) or float(((x - optimum) ** 2).sum()),
            np.full(3, -5.0),
            np.full(3, 5.0),
            30,
            20,
            seed,
        )
        assert len(calls) == 630
        assert np.abs(calls).max() <= 5
        return cost

    ours, random = (np.median([least(search, seed) for seed in range(11)]) for search in (barnacles, random_search))
    assert ours < min(random, 0.3)
