"""The shipped chemistries, on packs that they were not trained on."""

import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from streamer import Estimator, InputError, load_model
from streamer.records.trip import Trip
from streamer.sources.files.tables.trip_file import read_trip


@pytest.fixture(scope="module")
def lfp_drive(data_dir):
    return Trip.from_readings("lfp", read_trip(next(data_dir.glob("calce_a123/train/*FUDS-30-*"))))


@pytest.mark.parametrize(("name", "cell_v"), [("nmc", 3.7), ("nca", 3.65), ("lfp", 3.29)])
def test_pack_at_its_chemistrys_middle_voltage_may_be_half_full(run_command, steady_trip, name, cell_v):
    with pytest.raises(InputError, match="--cells and --capacity-ah"):
        load_model(name)
    trip, size = steady_trip(range(30), voltage_v=16 * cell_v), ("--cells", 16, "--capacity-ah", 100)
    done = run_command("--replay", trip, "--model", name, *size, "--speed", "max", "--no-mqtt", "--output", "-")
    last = json.loads(done.stdout.splitlines()[-1])
    assert last["soc_low_pct"] < 50 < last["soc_high_pct"]
    assert last["capacity_ah"] == pytest.approx(100, rel=0.05)


def test_nmc_bounds_cover_a_car_that_it_never_saw(data_dir, follow):
    trip = Trip.from_readings("fleet", islice(read_trip(data_dir / "fleet_car/train.csv.gz"), 1500))
    run = follow(trip, Estimator(load_model("nmc", cells=91, capacity_ah=150)))
    assert run.inside.mean() >= 0.9
    assert np.median(run.width_pct) < 70  # Bounds of 0 to 100 would cover anything.


def test_lfp_bounds_are_wide_on_the_plateau_and_narrow_near_empty(lfp_drive, follow):
    model = load_model("lfp", cells=4, capacity_ah=1.1)
    pack = replace(lfp_drive, voltage_v=4 * lfp_drive.voltage_v)

    def joined_at(soc_pct):
        """In a lull: under 3 C, another cell's resistance could explain any voltage."""
        first = int(np.argmax((pack.soc_pct < soc_pct) & (np.abs(pack.current_a) < 0.1)))
        return follow(pack.rows(slice(first, first + 120)), Estimator(model))

    plateau, nearly_empty = joined_at(55), joined_at(8)
    assert plateau.width_pct[-1] > 2 * nearly_empty.width_pct[-1]
    assert plateau.inside.all()
    assert nearly_empty.inside.all()
