"""Whether a positive current charges, from physics. Each test gives 1 if so, -1 if not, and 0 if it cannot tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import sqrt

from streamer.records.reading import Reading
from streamer.setup.heard import with_voltage

# Closer than the first, a car's voltage and current are out of step. Beyond the second, the SOC has moved too.
LEAST_STEP_S, LONGEST_STEP_S = 0.5, 90.0
# A smaller step is lost in the voltage's resolution; and a larger share of the voltage is a contactor's doing.
LEAST_STEP_A, MOST_STEP_SHARE = 2.0, 0.25
# A voltage that comes one report late gives a correlation of up to 0.5 the wrong way, and more in a few steps.
LEAST_STEPS, LEAST_CORRELATION, AGREEING_SHARE = 5, 0.75, 0.8
# A car corrects its SOC in a step or two. So it must move in more than that, and by about what was counted.
LEAST_SOC_PCT, LEAST_SOC_STEPS, COUNT_FACTOR = 0.3, 3, 2.0
# A little over the slowest period of any gateway.
LONGEST_COUNTED_S = 660.0


@dataclass(frozen=True, slots=True)
class Sign:
    direction: int
    why: str


def check_sign(readings: Sequence[Reading], capacity_ah: float) -> Sign:
    steps, count = by_steps(readings), by_count(readings, capacity_ah)
    if steps * count < 0:
        return Sign(0, "the voltage and the car's own SOC disagree about it")
    reasons = [f"the voltage steps {'with' if steps > 0 else 'against'} the current"] if steps else []
    reasons += [f"the car's own SOC moves {'with' if count > 0 else 'against'} the counted charge"] if count else []
    return Sign(steps or count, " and ".join(reasons) or "neither the current nor the car's own SOC changed enough")


def by_steps(readings: Sequence[Reading]) -> int:
    """dV = R dI, and a resistance is positive."""
    samples = [each.sample for each in with_voltage(readings)]
    spaced = samples[:1]
    for sample in samples:
        if sample.time_s - spaced[-1].time_s >= LEAST_STEP_S:
            spaced.append(sample)
    steps = [
        (dv, di)
        for one, other in pairwise(spaced)
        if other.time_s - one.time_s <= LONGEST_STEP_S
        and abs(di := other.current_a - one.current_a) >= LEAST_STEP_A
        and 0 < abs(dv := other.voltage_v - one.voltage_v) <= MOST_STEP_SHARE * one.voltage_v
    ]
    if len(steps) < LEAST_STEPS:
        return 0
    product = sum(dv * di for dv, di in steps)
    size = sqrt(sum(dv * dv for dv, _ in steps) * sum(di * di for _, di in steps))
    agreeing = sum(dv * di * product > 0 for dv, di in steps)
    if abs(product) > LEAST_CORRELATION * size and agreeing >= AGREEING_SHARE * len(steps):
        return 1 if product > 0 else -1
    return 0


def by_count(readings: Sequence[Reading], capacity_ah: float) -> int:
    """dSOC = I dt / capacity."""
    known = [(r.sample, r.reference_soc_pct) for r in with_voltage(readings) if r.reference_soc_pct is not None]
    counted_pct, moves = 0.0, []
    for (one, before_pct), (other, after_pct) in pairwise(known):
        if (step_s := other.time_s - one.time_s) <= LONGEST_COUNTED_S:
            counted_pct += 100 * (one.current_a + other.current_a) / 2 * step_s / 3600 / capacity_ah
            moves.append(after_pct - before_pct)
    moved_pct = sum(moves)
    if abs(moved_pct) < LEAST_SOC_PCT or sum(move * moved_pct > 0 for move in moves) < LEAST_SOC_STEPS:
        return 0
    share = counted_pct / moved_pct
    return (1 if share > 0 else -1) if 1 / COUNT_FACTOR < abs(share) < COUNT_FACTOR else 0
