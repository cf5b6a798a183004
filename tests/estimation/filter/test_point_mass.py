"""Flat curves: the point-mass filter alone, and what it does for the estimate."""

from itertools import islice

import pytest

from streamer import Estimator, Sample, load_model
from streamer.estimation.features.gaps import Gap
from streamer.estimation.filter.point_mass import PointMassFilter
from streamer.records.trip import Trip
from streamer.sources.files.tables.trip_file import read_trip


def test_only_lfp_is_flat(lfp, model):
    assert (lfp.flat, model.flat, load_model("nmc", cells=1, capacity_ah=1).flat) == (True, False, False)


@pytest.mark.parametrize(("before_c", "soc_pct"), [(0.0, (69, 72)), (0.3, (80, 100))], ids=["parked", "charging"])
def test_night_without_samples_moves_the_soc_only_if_a_charge_was_under_way(lfp, before_c, soc_pct):
    grid = PointMassFilter(lfp)
    grid.start(70.0, 0.5, 1.0)
    grid.allow_jump(Gap(8 * 3600.0, before_c, 0.0))
    found = grid.posterior()
    assert soc_pct[0] < found.soc_pct < soc_pct[1]
    assert found.low_pct < 70 < 90 < found.high_pct


def test_short_gap_carries_on_what_flowed_at_its_edges_and_a_long_one_does_not():
    assert Gap(72.0, -0.5, -0.5).charge_pct == pytest.approx(-0.75)
    assert (Gap(72.0, -0.5, -0.5).jumps(), Gap(3600.0, -0.5, -0.5).charge_pct) == ([], 0)


def test_charge_to_the_knee_pins_down_a_soc_that_was_unknown(lfp, obeying, follow):
    run = follow(obeying(lfp, 75, [(0.3, 2900), (0, 600)]), Estimator(lfp))
    assert run.width_pct[10] > 20
    assert run.soc_low_pct[-1] > 92
    assert run.inside.all()


@pytest.mark.parametrize("given_pct", [None, 40])
def test_charge_that_is_stopped_at_80_is_not_full(lfp, obeying, follow, given_pct):
    run = follow(obeying(lfp, 40, [(0.3, 4800), (0, 1800)]), Estimator(lfp, initial_soc_pct=given_pct))
    assert abs(run.error_pct[-1]) < (3 if given_pct else 8)
    assert run.inside.all()


def test_pause_after_a_full_charge_is_no_leap_to_the_plateau(lfp, obeying, follow):
    trip = obeying(lfp, 80, [(0.3, 2300), (None, 8 * 3600), (-0.1, 7200)], lively=True)
    run = follow(trip, Estimator(lfp, initial_soc_pct=80))
    assert abs(run.error_pct[230:]).max() < 5


def test_start_of_a_slow_charge_is_not_its_end(lfp):
    estimator = Estimator(lfp)
    samples = [(53.2, -0.5)] * 3 + [(53.6 + 0.4 * min(k / 20, 1), 15.0) for k in range(30)]
    last = [estimator.step(Sample(10.0 * k, *sample, 25.0)) for k, sample in enumerate(samples)][-1]
    assert last.soc_low_pct < 60


def test_generic_model_follows_a_real_bus_through_drives_and_charges(data_dir, follow):
    trip = Trip.from_readings("bus", islice(read_trip(data_dir / "lfp_buses/bus_a/train.csv.gz"), 4500))
    run = follow(trip, Estimator(load_model("lfp", cells=156, capacity_ah=645), initial_soc_pct=trip.soc_pct[0]))
    assert (run.error_pct**2).mean() ** 0.5 < 4.2
    assert run.misleading.mean() <= 0.02
    assert (run.status == "ok").mean() > 0.95


def test_restoring_before_every_sample_changes_no_estimate(lfp, obeying):
    steady, snapshot = Estimator(lfp), Estimator(lfp).snapshot()
    for sample in obeying(lfp, 92, [(0.3, 800), (None, 4000), (-0.2, 500)], lively=True).samples():
        reborn = Estimator(lfp)
        reborn.restore(snapshot)
        assert reborn.step(sample) == steady.step(sample)
        snapshot = reborn.snapshot()
