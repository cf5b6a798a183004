"""Spark: the command with executors in processes of their own, and folders on one shared session."""

import os
import random
import signal
import subprocess
import sys
import time
from argparse import Namespace
from dataclasses import replace

import pytest

from streamer import load_model
from streamer.cli.main import main
from streamer.cli.options import model_options
from streamer.estimation.errors import InputError
from streamer.estimation.model.model_file import save_model
from streamer.fleet.vehicle import KEYS, Assignments
from streamer.learning.ledger import Ledger, model_path
from streamer.records.nameplate import Nameplate

pytest.importorskip("pyspark", reason="needs the spark extra: .venv/bin/pip install -e '.[spark]'")
pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")

from pyspark.sql import SparkSession  # noqa: E402

from streamer.fleet import spark_folder  # noqa: E402
from streamer.fleet.spark import Job, estimate, learnt_folder  # noqa: E402

MODEL = load_model("bmw-i3-60ah")
# The replay that gives the expected estimates has the i3's nameplate.
I3 = model_options.from_arguments(Namespace(vehicle=None, model=None, cells=None, capacity_ah=None))
ASSIGNMENTS = Assignments(MODEL, nameplates=(("*", I3.nameplate),))


@pytest.fixture(scope="module")
def session(system_program):
    system_program("java", "default-jre-headless")
    settings = {"spark.sql.shuffle.partitions": "1", "spark.ui.enabled": "false", "spark.log.level": "ERROR"}
    on_interrupt = signal.getsignal(signal.SIGINT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        with SparkSession.builder.master("local[1]").config(map=settings).getOrCreate() as spark:
            signal.signal(signal.SIGINT, on_interrupt)
            yield spark


@pytest.fixture
def run(session, tmp_path):
    def run(job=None, *, stream=False, out="out"):
        checkpoint = str(tmp_path / "checkpoint") if stream else None
        job = job or Job(ASSIGNMENTS)
        spark_folder.estimate_folder(session, job, str(tmp_path / "in"), str(tmp_path / out), checkpoint=checkpoint)
        return written(tmp_path / out)

    return run


def written(folder):
    rows = [row for path in folder.glob("*.parquet") for row in parquet.read_table(path).to_pylist()]
    return sorted(rows, key=lambda row: (row["vehicle"], row["seq"]))


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        parquet.write_table(pa.Table.from_pylist(rows), path)
    else:
        path.write_text("".join(",".join(map(str, line)) + "\n" for line in [rows[0], *(r.values() for r in rows)]))


def shuffled(vehicles, part=slice(None)):
    rows = [{"vehicle": name} | row for name, (rows, _) in vehicles.items() for row in rows[part]]
    return random.Random(0).sample(rows, len(rows))


def expected(vehicles):
    return [each for name in sorted(vehicles) for each in vehicles[name][1]]


def teach(state, name, number=1):
    """Give a vehicle a learnt model, as a fleet keeps it."""
    folder = state / "learnt" / name
    folder.mkdir(parents=True, exist_ok=True)
    save_model(replace(MODEL, name=f"own-{number}", capacity_ah=58.0 - number), model_path(folder, number))
    Ledger(current=number).write(folder)
    return load_model(model_path(folder, number))


def steps(vehicle, rows):
    return list(filter(None, (vehicle.step(tuple(row.get(key) for key in KEYS)) for row in rows)))


def test_back_fill_from_csv_in_any_subfolder_equals_the_replay(system_program, vehicles, tmp_path):
    system_program("java", "default-jre-headless")
    rows = shuffled(vehicles)
    write(tmp_path / "in/all.csv", [*rows[:500], rows[0] | {"time_s": "soon"}])
    write(tmp_path / "in/2026/week 1/MORE [1].CSV", rows[450:])
    write(tmp_path / "in/_hidden.csv", rows[:1])
    teach(tmp_path / "state", "car-1")
    (tmp_path / "state/learnt/car-1/model-1.npz").write_text("cut short")
    options = ["--out", "out", "--master", "local-cluster[2,1,1024]", "--max-error", "100", "--learnt", "state"]
    command = [sys.executable, "-m", "streamer", "spark", "in", *options]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-3000:]
    assert written(tmp_path / "out") == [each | {"trusted": each["status"] == "ok"} for each in expected(vehicles)]
    assert "model bmw-i3-60ah" in done.stderr
    assert "Skipping 1 rows" in done.stderr
    assert f"Skipping {tmp_path}/in/_hidden.csv." in done.stderr
    assert "car-1 runs without its learnt model" in done.stderr


def test_stream_reads_old_files_and_partition_folders_and_reports_what_it_leaves(run, vehicles, tmp_path, caplog):
    write(first := tmp_path / "in/first.parquet", shuffled(vehicles, slice(71)))
    run(stream=True)
    assert "Skipping" not in caplog.text
    for name, (rows, _) in vehicles.items():
        write(path := tmp_path / f"in/old/vehicle={name}/second.parquet", rows[60:])
        os.utime(path, (time.time() - 10 * 86400,) * 2)
    write(tmp_path / "in/old/nameless.parquet", rows[:3])
    write(first, shuffled(vehicles, slice(72)))
    assert run(stream=True) == expected(vehicles)
    assert f"Skipping {11 * len(vehicles)} rows that are no newer" in caplog.text
    assert f"Skipping changes to {first}," in caplog.text
    assert "Skipping 3 rows without a valid id" in caplog.text
    assert "nameless.parquet" in caplog.text


def test_stream_keeps_state_and_nameplate_when_the_learnt_model_changes(run, vehicles, tmp_path):
    rows, assignments = vehicles["car-0"][0], Assignments(MODEL, nameplates=(("*", Nameplate(70.0)),))
    vehicle = assignments.new_vehicle("007", teach(tmp_path, "007"))
    job = Job(assignments, learnt_folder(tmp_path))
    write(tmp_path / "in/vehicle=007/first.csv", rows[:71])
    assert run(job, stream=True) == (before := steps(vehicle, rows[:71]))
    vehicle.tracker.estimator.adopt(teach(tmp_path, "007", 2))
    write(tmp_path / "in/vehicle=007/second.csv", rows[71:])
    found = run(job, stream=True)
    assert found == before + steps(vehicle, rows[71:])
    assert found[0]["model"] != found[-1]["model"]


def test_stream_counts_on_from_a_wallbox_across_batches_as_the_replay_does(run, sleeping_car, tmp_path, caplog):
    rows = [{"vehicle": "van"} | row | {"plugged": {0: False, 1: True}.get(row["plugged"])} for row in sleeping_car[0]]
    write(tmp_path / "in/1.parquet", 2 * rows[:30][::-1])
    run(stream=True)
    write(tmp_path / "in/2.parquet", rows[30:][::-1])
    assert run(stream=True) == sleeping_car[1]
    assert "Skipping" not in caplog.text
    types = parquet.read_schema(next((tmp_path / "out").glob("*.parquet")))
    assert [str(types.field(key).type) for key in ("basis", "age_s", "charged_kwh")] == ["string", "double", "double"]


def test_stream_and_back_fill_learn_as_the_replay_does(run, learning_car, tmp_path):
    assignments, rows, replayed = learning_car
    for start in (0, 700):
        table = [dict(zip(("vehicle", *KEYS), ("van", *row), strict=True)) for row in rows[start : 2 * start + 700]]
        write(tmp_path / f"in/{start}.parquet", [row | {"ambient_temp_c": float("nan")} for row in table[::-1]])
        streamed = run(Job(assignments, learn=True), stream=True)
    assert streamed == run(Job(assignments, learn=True), out="filled") == replayed


def test_checkpoint_of_a_stream_that_did_not_learn_goes_on_with_learning(run, vehicles, tmp_path):
    one = {"car-0": vehicles["car-0"]}
    write(tmp_path / "in/1.parquet", shuffled(one, slice(71)))
    run(stream=True)
    write(tmp_path / "in/2.parquet", shuffled(one, slice(71, None)))
    assert run(Job(ASSIGNMENTS, learn=True), stream=True) == expected(one)


def test_back_fill_takes_a_wallboxs_rows_from_csv(run, sleeping_car, tmp_path):
    rows = [{"vehicle": "van"} | {key: "" if v is None else v for key, v in row.items()} for row in sleeping_car[0]]
    write(tmp_path / "in/all.csv", 2 * rows[::-1])
    assert run() == sleeping_car[1]


def test_only_a_vehicle_with_a_learnt_model_gets_one(session, vehicles, tmp_path):
    own = ASSIGNMENTS.new_vehicle("car-0", teach(tmp_path, "car-0"))
    write(tmp_path / "in.parquet", shuffled({name: vehicles[name] for name in ("car-0", "car-1")}))
    found = estimate(session.read.parquet(str(tmp_path / "in.parquet")), ASSIGNMENTS, learnt=tmp_path).collect()
    assert [row.asDict() for row in found] == steps(own, vehicles["car-0"][0]) + vehicles["car-1"][1]


@pytest.mark.parametrize(
    ("names", "out", "complaint"),
    [
        (["a.csv", "more/b.parquet"], "out", r"a.csv is CSV and .*b.parquet is Parquet"),
        (["a.csv"], "in/out", "would be read as samples"),
        (["_a.csv"], "out", "no files"),
        ([], "out", "no such folder"),
    ],
)
def test_folder_that_cannot_be_read_whole_is_refused(run, tmp_path, names, out, complaint):
    for name in names:
        write(tmp_path / "in" / name, [{"vehicle": "car"}])
    with pytest.raises(InputError, match=complaint):
        run(out=out)


def test_state_folder_that_is_no_learning_fleets_is_refused(tmp_path):
    with pytest.raises(InputError, match="nothing has been learnt"):
        learnt_folder(tmp_path)
    Ledger().write(tmp_path / "learnt")
    with pytest.raises(InputError, match="one vehicle's state"):
        learnt_folder(tmp_path)


@pytest.mark.parametrize(
    ("options", "code"), [([], 143), (["--checkpoint=c"], 143), (["--checkpoint=c", "--follow"], 0)]
)
def test_only_a_job_that_follows_ends_well_by_a_signal(monkeypatch, options, code):
    monkeypatch.setattr("streamer.cli.spark.run", lambda _: signal.raise_signal(signal.SIGTERM))
    assert main(["spark", "in", "--out", "out", *options]) == code
