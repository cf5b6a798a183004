"""Update a model with one ended drive or charge, in closed form: capacity, circuit, sizes of the noise, and forest."""

from dataclasses import dataclass, field, replace
from math import exp, log, sqrt

import numpy as np

from streamer.estimation.features.thermometer import MAX_TEMP_C, MIN_TEMP_C
from streamer.estimation.model.circuit import SOC_GRID_PCT, Circuit
from streamer.estimation.model.model import Coverage, Model, Range
from streamer.estimation.model.noise import VOLTAGE_SIZES, Noise
from streamer.estimation.model.terms import Array
from streamer.estimation.model.uncertainty import difference, of_design
from streamer.learning.labels import MIN_MOVE_PCT, Finding
from streamer.learning.leaves import pruned, refitted
from streamer.learning.rows import Rows
from streamer.records.trip import COLUMNS, Trip
from streamer.training.curve import rising
from streamer.training.posterior import MAX_ROWS, ROAD_NOISE, Observation, conditioned, observe
from streamer.training.ticks import segment_rows

# The settings here are chosen on the early parts of the lives in benchmarks/lives.py.
# Each triple is a standard deviation of the curve in points, one in volts, and one of the resistance as a share.
# A model that was trained elsewhere, or earlier, is this much less sure than it says.
AT_THE_START = (0.0, 0.005, 0.2)
# A battery and its BMS wander this far in a year. A longer pause than that counts as one.
IN_A_YEAR, YEAR_S = (5.0, 0.01, 0.3), 365 * 86400.0
# A new pack or a recalibrated BMS differs by this much. It is assumed once that explains a segment better by this
# logarithm of the Bayes factor.
IN_A_CHANGE, CHANGE_EVIDENCE = (8.0, 0.03, 0.3), 7.0
# The logarithm of a capacity that was given, or has changed, has the first standard deviation. The second is a year's.
UNKNOWN_CAPACITY, CAPACITY_IN_A_YEAR = 0.4, 0.05
# It has changed if the last segments together put it this many standard deviations away, and this far, and are long
# enough to measure it that finely. Over a few steps of a coarse figure, one late step would pass for a new pack.
CHANGE_SIGMAS, MIN_CAPACITY_CHANGE = 4.0, 0.12
# It scatters by this share from segment to segment, where training has not measured that.
SCATTER = 0.03
# A noise's size starts with this many degrees of freedom, and keeps this share of them from one segment to the next.
PRIOR_DEGREES, KEPT_DEGREES = 2.0, 0.95
# No row counts as further out than this many standard deviations.
ROBUST_SIGMAS = 3.0
# Above this SOC a flat curve turns into its knee, where a cell overshoots and sinks back as no circuit describes.
BELOW_KNEE_PCT, KNEE_V = 88.0, 1.0
# ROAD_NOISE is for this temperature.
ROAD_TEMP_C = 20.0


@dataclass
class Memory:
    """What the updates carry on beside the model."""

    degrees: list[float] = field(default_factory=lambda: [PRIOR_DEGREES] * VOLTAGE_SIZES)
    """How much evidence each of the noise's sizes rests on."""
    time_s: float | None = None
    """When the last segment ended."""
    stray_sum: float = 0.0
    stray_weight: float = 0.0
    """The weighted sum of the capacity's last residuals, and their weight, for as long as their mean is large."""


def as_prior(model: Model) -> Model:
    """A generic or trained model, made ready for its first update."""
    own = not (model.generic or model.other_battery_pct)
    posterior, noise, coverage = model.uncertainty, model.noise, model.coverage
    if model.generic:  # A laboratory cell's errors say little of a pack's on the road.
        noise, coverage = _sized(noise, np.array(ROAD_NOISE)), replace(coverage, typical_temp_c=ROAD_TEMP_C)
        if "curve" not in model.card:  # A profile's curve has the shape of its cell's design already.
            posterior = posterior.plus(of_design(model.circuit))
    else:
        posterior = posterior.plus(difference(model.circuit, *AT_THE_START))
    if not own:
        posterior = replace(posterior, capacity_share=UNKNOWN_CAPACITY)
        noise = replace(noise, capacity_share=SCATTER)
    model = replace(model, forest=pruned(model.forest, keep_answers=not model.generic), earlier=None, card={})
    return replace(model, posterior=posterior, noise=noise, coverage=coverage, other_battery_pct=0.0)


def update(model: Model, memory: Memory, rows: Rows, finding: Finding) -> tuple[Model, str | None]:
    """The model after these rows, and how the battery has changed if it has.

    `finding` has their labels. Rows before the first label only bring the RC pairs and the hysteresis up to date.
    """
    years = min(abs(rows["time_s"][-1] - (memory.time_s or rows["time_s"][-1])) / YEAR_S, 1.0)
    memory.time_s, before = float(rows["time_s"][-1]), model
    model, change = _with_capacity(model, memory, finding, years) if finding.follows else (model, None)
    trip = _as_trip(rows, finding.labels_pct, model.coverage.typical_temp_c)
    ticks = segment_rows(trip, model.cells, model.capacity_ah, MAX_ROWS)
    if not len(ticks):
        return before, None
    seen, sizes = observe(model, ticks), np.array(model.noise.voltage)
    if model.circuit.has_plateau:
        seen = replace(seen, white_v2=seen.white_v2 + (ticks.soc_pct > BELOW_KNEE_PCT) * KNEE_V**2)
    # The resistance is in volts per C, so another capacity makes it as much less sure.
    rescaled = difference(model.circuit, 0.0, 0.0, abs(log(model.capacity_ah / before.capacity_ah)))
    covariance = model.posterior.covariance + years * difference(model.circuit, *IN_A_YEAR) + rescaled
    changed = covariance + difference(model.circuit, *IN_A_CHANGE)
    seen = _without_outliers(seen, changed, sizes)
    evidence = _log_likelihood(seen, changed, sizes) - _log_likelihood(seen, covariance, sizes)
    if evidence > CHANGE_EVIDENCE and _disagreed(rows, finding, model):
        if np.nanmax(finding.labels_pct) - np.nanmin(finding.labels_pct) < MIN_MOVE_PCT:
            return before, None  # A figure that is stuck would look the same.
        change = change or f"its voltage is {1000 * np.median(seen.residual_v):+.0f} mV a cell from what was learnt"
    if change:
        covariance = changed
    total = seen.total(covariance, sizes)
    weights, covariance = conditioned(covariance, seen, total)
    table = model.circuit.table + model.posterior.correction(weights)
    table[0] = rising(table[0], np.ones(len(SOC_GRID_PCT), np.bool_), float(np.median(ticks.soc_pct)))
    circuit = Circuit(table)
    learnt = replace(
        model,
        circuit=circuit,
        posterior=replace(model.posterior, covariance=covariance),
        noise=_sized(model.noise, _noise_sizes(seen, total, sizes, memory)),
        forest=refitted(model.forest, circuit, ticks),
        coverage=_coverage(model, rows, finding.labels_pct),
        generic=False,
        segments=model.segments + 1,
    )
    return learnt, change


def _disagreed(rows: Rows, finding: Finding, model: Model) -> bool:
    """Whether most labels lay outside the bounds, or the estimator had found fault with the current."""
    known = np.isfinite(finding.labels_pct)
    reach_pct = model.noise.bound_sigmas * rows["sigma_pct"][known]
    return bool(np.mean(np.abs(finding.labels_pct - rows["estimate_pct"])[known] <= reach_pct) < 0.5)


def _with_capacity(model: Model, memory: Memory, finding: Finding, years: float) -> tuple[Model, str | None]:
    """A Kalman filter of the capacity's logarithm."""
    variance, scatter = model.posterior.capacity_share**2 + years * CAPACITY_IN_A_YEAR**2, model.noise.capacity_share
    innovation, noise = log(finding.counted_share), finding.share_variance + scatter**2
    weight = memory.stray_weight + 1 / noise
    mean = (memory.stray_sum + innovation / noise) / weight
    if abs(mean) * sqrt(weight) < abs(innovation) / sqrt(noise):  # As in a CUSUM test, the run starts here.
        mean, weight = innovation, 1 / noise
    changed = abs(mean) > max(CHANGE_SIGMAS * sqrt(variance + 1 / weight), MIN_CAPACITY_CHANGE)
    changed &= weight > MIN_CAPACITY_CHANGE**-2
    if changed:
        variance, innovation, noise = UNKNOWN_CAPACITY**2, mean, 1 / weight
    gain = variance / (variance + noise)
    capacity_ah, left = model.capacity_ah * exp(gain * innovation), mean - gain * innovation
    memory.stray_sum, memory.stray_weight = (left * weight, weight) if abs(left) > MIN_CAPACITY_CHANGE else (0.0, 0.0)
    change = f"it holds {capacity_ah:.3g} Ah, where it held {model.capacity_ah:.3g}" if changed else None
    posterior = replace(model.posterior, capacity_share=sqrt(gain * noise))
    return replace(model, capacity_ah=capacity_ah, posterior=posterior), change


def _as_trip(rows: Rows, labels_pct: Array, typical_c: float) -> Trip:
    columns = {name: rows[name].astype(np.float64) for name in COLUMNS} | {"soc_pct": labels_pct}
    time_s, known = rows["time_s"], _possible_temps(rows)
    temps_c = np.interp(time_s, time_s[known], rows["battery_temp_c"][known]) if known.any() else typical_c + 0 * time_s
    return replace(Trip("a segment", **columns, start_unix_s=None), battery_temp_c=temps_c)


def _possible_temps(rows: Rows) -> Rows:
    return np.asarray((rows["battery_temp_c"] >= MIN_TEMP_C) & (rows["battery_temp_c"] <= MAX_TEMP_C))


def _without_outliers(seen: Observation, covariance: Array, sizes: Array) -> Observation:
    """A row that the others do not predict gets as much more noise as it takes to explain it."""
    precision = np.linalg.inv(seen.total(covariance, sizes))
    variance_v2 = 1 / np.diag(precision)
    left_out_v = precision @ seen.residual_v * variance_v2
    return replace(seen, white_v2=seen.white_v2 + np.maximum(left_out_v**2 - ROBUST_SIGMAS**2 * variance_v2, 0.0))


def _log_likelihood(seen: Observation, covariance: Array, sizes: Array) -> float:
    total = seen.total(covariance, sizes)
    return -float(seen.residual_v @ np.linalg.solve(total, seen.residual_v) + np.linalg.slogdet(total)[1]) / 2


def _noise_sizes(seen: Observation, total: Array, sizes: Array, memory: Memory) -> Array:
    """Each variance is a mean, over segments, of its squared share of the residuals for each degree of freedom."""
    precision = np.linalg.inv(total)
    solved = precision @ seen.residual_v
    found, degrees = sizes**2 * (seen.parts @ solved @ solved), sizes**2 * np.tensordot(seen.parts, precision, 2)
    before = np.maximum(KEPT_DEGREES * np.array(memory.degrees), PRIOR_DEGREES)
    memory.degrees = (before + degrees).tolist()
    return np.asarray(sizes * np.sqrt((before + np.clip(found, 0, ROBUST_SIGMAS**2 * degrees)) / (before + degrees)))


def _sized(noise: Noise, sizes: Array) -> Noise:
    """The forest reads the same voltage, so it has the circuit's lasting shifts, and half of the evidence."""
    voltage = tuple(sizes.tolist())
    forest = (voltage[0], voltage[1], voltage[4], 0.5, voltage[11], 0.1)
    return replace(noise, voltage=voltage, forest=forest, voltage_share=0.5)


def _coverage(model: Model, rows: Rows, labels_pct: Array) -> Coverage:
    def span(values: Array, before: Range | None) -> Range | None:
        both = np.append(values[np.isfinite(values)], before or ())
        return (round(float(both.min()), 3), round(float(both.max()), 3)) if len(both) else None

    old, first = model.coverage, model.generic
    return replace(
        old,
        soc_pct=span(labels_pct, None if first else old.soc_pct) or old.soc_pct,
        cell_v=span(rows["voltage_v"][np.isfinite(labels_pct)] / model.cells, None if first else old.cell_v)
        or old.cell_v,
        temp_c=span(rows["battery_temp_c"][_possible_temps(rows)], None if first else old.temp_c),
    )
