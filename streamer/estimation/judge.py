"""The one place that turns a belief and the faults into bounds, status and reason."""

from dataclasses import dataclass
from math import copysign, exp

from streamer.estimation.arithmetic import norm, percent
from streamer.estimation.battery.model import Battery, Model
from streamer.estimation.battery.noise import NORMAL_SIGMAS
from streamer.estimation.checks.faults import Faults
from streamer.estimation.checks.novelty import OUTSIDE
from streamer.estimation.checks.screen import Admitted
from streamer.estimation.filter.ekf import Belief
from streamer.estimation.tick import Tick
from streamer.estimation.types import Estimate, new_estimate

# Samples further apart than this miss much of the load, so a start with no SOC is less sure: by up to this share, for
# about this long. Chosen on thinned training trips.
SPARSE_S, SPARSE_WIDENING, SPARSE_START_S = 6.0, 0.8, 600.0
# No reference is finer than this.
MIN_HALF_WIDTH_PCT = 0.2
# The calibration does not cover a degraded estimate, so its half-width is multiplied by one and grows by the other.
DEGRADED_FACTOR, DEGRADED_PCT = 1.25, 1.0
# Until its capacity is measured, another battery, or one whose voltage would not tell, may have lost 30 % of it.
# It then moves this much further than counted.
AGED_SCALE = 0.43

# The capacity counts as measured once this share of the doubt of it is left, and its standard deviation is below this.
MEASURED_SHARE, MAX_CAPACITY_SIGMA = 0.6, 0.15
# It is measured against the model's curve, whose slope errs by this share for each point of its spread. Where training
# saw nothing, the car's scale may be stretched by the second, as a Leaf's is. The third is a cell's gain from a rest.
SLOPE_PER_SPREAD, UNSEEN_STRETCH, RESTED_SHARE = 0.02, 0.18, 0.012

MISFIT, NO_TEMP = "the voltage does not fit the model", "no battery temperature"


@dataclass(slots=True)
class Verdict:
    soc_pct: float
    half_width_pct: float
    reason: str | None
    jumped: bool = False
    """Whether charge has clearly moved in the last gap."""
    also_low_pct: float = 100.0
    also_high_pct: float = 0.0
    """SOCs that the bounds must reach as well."""

    def reach(self, soc_pct: float) -> None:
        self.also_low_pct, self.also_high_pct = min(self.also_low_pct, soc_pct), max(self.also_high_pct, soc_pct)


def judge(model: Model, belief: Belief, faults: Faults, tick: Tick) -> Verdict:
    soc_pct, step_s = belief.soc_pct, tick.interval.counted_s
    verdict = judge_plainly(soc_pct, norm(model.noise.bound_sigmas * belief.sigma_pct, MIN_HALF_WIDTH_PCT), faults)
    half_pct = norm(verdict.half_width_pct, 0.0 if belief.search else faults.unsettled_pct)
    if belief.cold_start_s is not None and step_s > SPARSE_S:
        half_pct *= 1 + SPARSE_WIDENING * (1 - SPARSE_S / step_s) * exp(-belief.cold_start_s / SPARSE_START_S)
    if faults.inverted or faults.misscaled or faults.impossible:
        half_pct = 100.0  # Neither the count nor the drop under load is known.
    elif faults.misfit or faults.absurd or faults.drift_pct is not None:
        half_pct += abs(tick.evidence.implied_pct - soc_pct) + abs(faults.drift_pct or 0.0)
    verdict.jumped = abs(belief.jump_pct) > half_pct
    if faults.unconfirmed and belief.cold_start_s is None:
        half_pct += abs(belief.jump_pct)
    verdict.reach(soc_pct + faults.unproven_pct + copysign(half_pct, faults.unproven_pct))
    if belief.search:
        verdict.reach(belief.search.low_pct)
        verdict.reach(belief.search.high_pct)
    if belief.search or model.spread.soc_pct:
        verdict.reach(soc_pct + copysign(norm(half_pct, AGED_SCALE * belief.scale_gain_pct), belief.scale_gain_pct))
    verdict.half_width_pct = half_pct
    return verdict


def judge_plainly(soc_pct: float, half_width_pct: float, faults: Faults) -> Verdict:
    """For a SOC that comes with its own half-width."""
    reason = _reason(faults)
    return Verdict(soc_pct, DEGRADED_FACTOR * half_width_pct + DEGRADED_PCT if reason else half_width_pct, reason)


def report(
    battery: Battery,
    reading: Admitted,
    verdict: Verdict,
    coulomb_pct: float,
    forest_pct: float | None = None,
    belief: Belief | None = None,
) -> Estimate:
    """The estimate, in the pack's own units."""
    sample, soc_pct = reading.sample, verdict.soc_pct
    capacity_ah = battery.capacity_ah * (1 - belief.fade if belief else 1)
    factor = None if belief is None or is_sensor_fault(verdict.reason) else _capacity_factor(battery, belief)
    return new_estimate(
        elapsed_s=reading.elapsed_s,
        soc_pct=soc_pct,
        soc_low_pct=percent(min(soc_pct - verdict.half_width_pct, verdict.also_low_pct)),
        soc_high_pct=percent(max(soc_pct + verdict.half_width_pct, verdict.also_high_pct)),
        forest_soc_pct=None if forest_pct is None else percent(forest_pct),
        coulomb_soc_pct=coulomb_pct,
        voltage_v=sample.voltage_v,
        current_a=sample.current_a,
        battery_temp_c=sample.battery_temp_c,
        ambient_temp_c=sample.ambient_temp_c,
        capacity_ah=capacity_ah,
        energy_kwh=battery.cells * capacity_ah * battery.circuit.energy_wh_per_ah(soc_pct) / 1000,
        current_offset_a=belief.offset_c * battery.capacity_ah if belief else 0.0,
        rejected_samples=reading.rejected_samples,
        status="degraded" if verdict.reason else "ok",
        reason=verdict.reason,
        model=battery.name,
        capacity_low_ah=factor and capacity_ah / factor,
        capacity_high_ah=factor and capacity_ah * factor,
    )


def _capacity_factor(battery: Battery, belief: Belief) -> float | None:
    """By how much the capacity may be off either way, once it has been measured."""
    if battery.given_capacity or belief.unknown_scale_share > MEASURED_SHARE:
        return None
    low_pct, high_pct = battery.coverage.soc_pct
    unseen = max(1 - (high_pct - low_pct) / 100, 0.0)
    of_model = norm(SLOPE_PER_SPREAD * battery.spread.soc_pct, UNSEEN_STRETCH * unseen, RESTED_SHARE)
    sigma = norm(belief.scale_sigma * (1 - belief.fade), of_model)
    return exp(NORMAL_SIGMAS * sigma) if sigma < MAX_CAPACITY_SIGMA else None


def is_sensor_fault(reason: str | None) -> bool:
    """Whether a reason puts the samples themselves in doubt, and not just the model."""
    return reason is not None and reason not in (MISFIT, NO_TEMP) and OUTSIDE not in reason


def _reason(faults: Faults) -> str | None:
    if faults.lost:
        return faults.lost
    if faults.inverted:
        return "the current's sign looks inverted: positive must charge"
    if faults.impossible == "voltage":
        return "no state of charge gives this voltage: check --cells and the model"
    if faults.impossible == "current":
        return "no battery of this size charges so fast: check the current's decoding (sign, scale and offset)"
    if faults.voltage_stuck and faults.current_stuck:
        return "voltage and current are stuck"
    if faults.voltage_stuck or faults.current_stuck:
        return f"the {'voltage' if faults.voltage_stuck else 'current'} sensor is stuck"
    if faults.misscaled:
        return "the voltage does not step with the current as it should: check the current's scale, and --capacity-ah"
    if faults.drift_pct is not None or faults.absurd:
        return "the voltage does not follow the counted charge: check the current sensor, and --capacity-ah"
    if faults.misfit:
        return MISFIT
    if faults.no_temp:
        return f"{NO_TEMP}; {faults.unfamiliar}" if faults.unfamiliar else NO_TEMP
    return faults.unfamiliar
