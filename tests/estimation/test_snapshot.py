import zlib
from dataclasses import replace

import numpy as np
import pytest

from streamer import Estimator, InputError, Sample, load_model
from streamer.estimation.model.circuit import Circuit


@pytest.fixture
def running(model, demo_drive, follow):
    estimator = Estimator(model)
    follow(demo_drive.rows(slice(100)), estimator)
    return estimator


def resealed(snapshot, old, new):
    assert old in snapshot
    body = snapshot[4:].replace(old, new, 1)
    return zlib.crc32(body).to_bytes(4) + body


def test_restoring_before_every_sample_changes_no_estimate(model, demo_drive, altered, chained):
    trip = altered(demo_drive.rows(slice(150)), time_s=np.arange(150) * 0.7)
    trip = altered(altered(trip, 20, voltage_v=300, battery_temp_c=80), slice(40, 120), current_a=-20)
    steady, snapshot = Estimator(model, initial_soc_pct=79), Estimator(model, initial_soc_pct=79).snapshot()
    later = altered(demo_drive.rows(slice(900, 960)), 0, voltage_v=300)
    for sample in chained(trip, later, gap_s=3600).samples():
        reborn = Estimator(model)
        reborn.restore(snapshot)
        assert reborn.step(sample) == steady.step(sample)
        snapshot = reborn.snapshot()
    assert snapshot == steady.snapshot()


def test_state_does_not_grow_with_the_trip(running, demo_drive, follow):
    early = len(running.snapshot())
    follow(demo_drive.rows(slice(100, None)), running)
    assert len(running.snapshot()) < 1.05 * early


def test_numpy_numbers_in_samples_can_be_saved(model):
    estimator, reborn = Estimator(model), Estimator(model)
    for second in range(3):
        estimator.step(Sample(np.int64(second), np.float64(380), np.float64(-second), np.float32(20)))
    reborn.restore(estimator.snapshot())
    assert reborn.snapshot() == estimator.snapshot()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: b"", "damaged"),
        (lambda s: s[:-8], "damaged"),
        (lambda s: s[:-8] + bytes([s[-8] ^ 1]) + s[-7:], "damaged"),
        (lambda s: resealed(s, b'"origin_s"', b'"unknown"'), "damaged"),
        (lambda s: resealed(s, b"{", b"["), "damaged"),
        (lambda s: resealed(s, b'"version":', b'"version":9'), "newer"),
    ],
    ids=["empty", "cut", "one bit", "unknown field", "not JSON", "newer"],
)
def test_unusable_state_is_refused_and_nothing_is_lost(running, damage, message):
    snapshot = running.snapshot()
    with pytest.raises(InputError, match=message):
        running.restore(damage(snapshot))
    assert running.snapshot() == snapshot


def test_state_of_another_pack_is_refused(running):
    with pytest.raises(InputError, match="another model"):
        Estimator(load_model("bmw-i3-60ah", capacity_ah=94)).restore(running.snapshot())


def test_interruption_is_a_gap_on_a_new_clock(running, demo_drive, altered, chained, follow):
    later = demo_drive.rows(slice(1200, 1300))
    unbroken = follow(chained(demo_drive.rows(slice(100)), later, gap_s=7200))
    running.interrupt(7200)
    resumed = follow(altered(later, time_s=later.time_s - 1e4), running)
    assert resumed.elapsed_s.tolist() == list(range(100))
    assert resumed.soc_pct == pytest.approx(unbroken.soc_pct[100:])
    assert resumed.width_pct == pytest.approx(unbroken.width_pct[100:])


@pytest.mark.parametrize("off_s", [-5.0, 0.0, np.inf, np.nan])
def test_interruption_of_any_length_counts_no_charge(running, demo_drive, follow, off_s):
    running.interrupt(off_s)
    assert follow(demo_drive.rows(slice(100, 130)), running).inside.all()


@pytest.mark.parametrize("capacity_share", [1.0, 1.03])
def test_state_of_another_build_of_the_model_keeps_soc_bounds_and_capacity(model, demo_drive, follow, capacity_share):
    old = Estimator(model)
    before = follow(demo_drive.rows(slice(600)), old).all[-1]
    rebuilt = replace(
        model, circuit=Circuit(1.0001 * model.circuit.table), capacity_ah=capacity_share * model.capacity_ah
    )
    new = Estimator(rebuilt)
    new.restore(old.snapshot())
    after = follow(demo_drive.rows(slice(600, 601)), new).all[-1]
    for key in ("soc_pct", "soc_low_pct", "soc_high_pct", "capacity_ah"):
        assert getattr(after, key) == pytest.approx(getattr(before, key), abs=0.5)


@pytest.mark.parametrize("given_pct", [None, 80], ids=["lost on the plateau", "known"])
def test_state_of_another_build_of_a_flat_model_keeps_soc_bounds_and_capacity(lfp, obeying, follow, given_pct):
    trip, old = obeying(lfp, 80, [(-0.2, 1810)], lively=True), Estimator(lfp, initial_soc_pct=given_pct)
    before = follow(trip.rows(slice(180)), old).all[-1]
    new = Estimator(replace(lfp, circuit=Circuit(1.0001 * lfp.circuit.table)))
    new.restore(old.snapshot())
    after = follow(trip.rows(slice(180, None)), new).all[-1]
    for key in ("soc_pct", "soc_low_pct", "soc_high_pct", "capacity_ah"):
        assert getattr(after, key) == pytest.approx(getattr(before, key), abs=0.5)


def test_restoring_before_every_sample_changes_nothing_on_a_flat_curve_under_faults(lfp, obeying, altered):
    trip = obeying(lfp, 60, [(-0.3, 900), (None, 4000), (0.3, 300), (None, 200), (0.3, 400)], lively=True)
    trip = altered(altered(trip, slice(3), battery_temp_c=-40), slice(20, 70), voltage_v=trip.voltage_v[20])
    steady, snapshot, reasons = Estimator(lfp), Estimator(lfp).snapshot(), set()
    for sample in altered(trip, slice(130, 135), current_a=511).samples():
        reborn = Estimator(lfp)
        reborn.restore(snapshot)
        estimate = steady.step(sample)
        assert reborn.step(sample) == estimate
        snapshot = reborn.snapshot()
        reasons.add(estimate.reason)
    assert len(reasons) > 2
    assert snapshot == steady.snapshot()


def test_model_with_a_name_that_is_no_unicode_saves_its_state(model, demo_drive, follow):
    """As a file name in another encoding is."""
    first, second = (Estimator(replace(model, name="v\udce4n")) for _ in range(2))
    follow(demo_drive.rows(slice(20)), first)
    second.restore(first.snapshot())
    assert second.snapshot() == first.snapshot()


def test_infinite_value_survives_in_the_state(running, model):
    running.outlook.activity.still_s, reborn = np.inf, Estimator(model)
    reborn.restore(running.snapshot())
    assert reborn.outlook.activity.still_s == np.inf
