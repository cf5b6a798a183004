"""The stage that turns a belief and the faults into bounds, status and reason. docs/status.md explains each reason."""

from dataclasses import dataclass
from math import exp, hypot

from streamer.estimation.checks.sensors import Faults
from streamer.estimation.features.gaps import MIN_JUMP_GAP_S
from streamer.estimation.features.screen import Admitted
from streamer.estimation.features.ticks import Tick
from streamer.estimation.filter.fusion import Belief
from streamer.estimation.model.model import Battery, Model
from streamer.estimation.model.noise import NORMAL_SIGMAS
from streamer.estimation.model.terms import percent
from streamer.estimation.types import Estimate

# The capacity counts as measured once this share of its uncertainty is left, and its standard deviation is below this.
MEASURED_SHARE, MAX_CAPACITY_SIGMA = 0.6, 0.15
# It is measured against the model's curve, whose slope errs by this share for each point that it is unsure. Where
# training saw nothing, the car's scale may be stretched by the second, as a Leaf's is. The third is a cell's gain from
# a rest.
SLOPE_PER_PCT, UNSEEN_STRETCH, RESTED_SHARE = 0.02, 0.18, 0.012

NO_TEMP, OUTSIDE = "no battery temperature", "outside the training data's"
MISSCALED = "the voltage does not step with the current as it should: check the current's scale, and --capacity-ah"
MISCOUNTED = "the voltage does not follow the counted charge: check the current sensor, and --capacity-ah"
INVERTED = "the current's sign looks inverted: positive must charge"
TOO_FAST = "no battery of this size charges so fast: check the current's decoding (sign, scale and offset)"
NO_SOC = "no state of charge gives this voltage: check --cells and the model"
VOLTAGE_STUCK, CURRENT_STUCK = "the voltage sensor is stuck", "the current sensor is stuck"
BOTH_STUCK = "voltage and current are stuck"


@dataclass(frozen=True, slots=True)
class Verdict:
    soc_pct: float
    low_pct: float
    high_pct: float
    reason: str | None
    fade: float = 0.0
    offset_c: float = 0.0
    capacity_factor: float | None = None


def judge(model: Model, tick: Tick, faults: Faults, belief: Belief, *, unconfirmed: bool = False) -> Verdict:
    """The filter's standard deviations, which hold the model's, times the factor that its record of errors calls for.

    That is for sound sensors. The bounds also reach to where the SOC is if a fault that is not yet ruled out is real,
    or if the first sample after a gap, which is `unconfirmed`, is wrong.
    """
    soc_pct, noise, reason, jump_pct = belief.soc_pct, model.noise, _reason(tick, faults, belief), 0.0
    if unconfirmed and not belief.cold_start and (tick.interval.gap_s > MIN_JUMP_GAP_S or not tick.reading.good):
        jump_pct = belief.jump_pct
    sigmas, reference_pct = noise.bound_sigmas, hypot(noise.reference_pct, noise.reference_share * (100 - soc_pct))
    low_pct = soc_pct - hypot(sigmas * belief.below_pct, reference_pct) - max(faults.below_pct, jump_pct)
    high_pct = soc_pct + hypot(sigmas * belief.above_pct, reference_pct) + max(faults.above_pct, -jump_pct)
    factor = None if is_sensor_fault(reason) else _capacity_factor(model, belief)
    return Verdict(soc_pct, low_pct, high_pct, reason, belief.fade, belief.offset_c, factor)


def report(
    battery: Battery, reading: Admitted, verdict: Verdict, coulomb_pct: float, forest_pct: float | None = None
) -> Estimate:
    """The estimate, in the pack's own units."""
    sample, capacity_ah, factor = reading.sample, battery.capacity_ah * (1 - verdict.fade), verdict.capacity_factor
    return Estimate(
        reading.elapsed_s,
        verdict.soc_pct,
        percent(verdict.low_pct),
        percent(verdict.high_pct),
        None if forest_pct is None else percent(forest_pct),
        coulomb_pct,
        sample.voltage_v,
        sample.current_a,
        sample.battery_temp_c,
        sample.ambient_temp_c,
        capacity_ah,
        battery.cells * capacity_ah * battery.circuit.energy_wh_per_ah(verdict.soc_pct) / 1000,
        verdict.offset_c * battery.capacity_ah,
        reading.rejected_samples,
        "degraded" if verdict.reason else "ok",
        verdict.reason,
        battery.name,
        factor and capacity_ah / factor,
        factor and capacity_ah * factor,
    )


def _capacity_factor(battery: Model, belief: Belief) -> float | None:
    """By how much the capacity may be off either way, once it has been measured."""
    if battery.given_capacity or belief.unknown_scale_share > MEASURED_SHARE:
        return None
    low_pct, high_pct = battery.coverage.soc_pct
    unseen = max(1 - (high_pct - low_pct) / 100, 0.0)
    of_model = hypot(SLOPE_PER_PCT * battery.shift_sigma_pct, UNSEEN_STRETCH * unseen, RESTED_SHARE)
    sigma = hypot(belief.scale_sigma * (1 - belief.fade), of_model)
    return exp(NORMAL_SIGMAS * sigma) if sigma < MAX_CAPACITY_SIGMA else None


def is_sensor_fault(reason: str | None) -> bool:
    """Whether a reason finds fault with the samples themselves, and not just with the model."""
    return reason is not None and reason != NO_TEMP and OUTSIDE not in reason


def blames_current(reason: str | None) -> bool:
    """Whether it says only that current and model do not fit, which a wrong capacity or resistance would cause too."""
    return reason in (MISSCALED, MISCOUNTED, TOO_FAST, INVERTED)


def _reason(tick: Tick, faults: Faults, belief: Belief) -> str | None:
    if faults.lost or faults.inverted:
        return faults.lost or INVERTED
    if faults.impossible:
        return NO_SOC if faults.impossible == "voltage" else TOO_FAST
    if faults.voltage_stuck or faults.current_stuck:
        return VOLTAGE_STUCK if not faults.current_stuck else BOTH_STUCK if faults.voltage_stuck else CURRENT_STUCK
    if faults.misscaled or faults.unbalanced or belief.absurd:
        return MISSCALED if faults.misscaled else MISCOUNTED
    return NO_TEMP if tick.temp_guessed else None
