"""From trips to a model: pack size, circuit, forest, errors and bounds."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from streamer.estimation.errors import InputError
from streamer.estimation.model.forest import INPUT_NAMES
from streamer.estimation.model.model import Coverage, Model, Range
from streamer.estimation.model.noise import NORMAL_SIGMAS, Noise
from streamer.estimation.model.terms import CURRENT, VOLTAGE, Array
from streamer.estimation.model.uncertainty import of_fit
from streamer.evaluation.metrics import measure
from streamer.records.trip import Trip
from streamer.training.calibrate import bound_sigmas, rescaled, run_trials
from streamer.training.fit_circuit import fit_circuit
from streamer.training.fit_forest import export_forest, fit_forest, forest_problem, without_segment_offsets
from streamer.training.fit_noise import draw_residuals, fit_noise
from streamer.training.posterior import ROAD_NOISE, trained_posterior
from streamer.training.segments import (
    UNKNOWN_CAPACITY_SCATTER,
    guess_cells,
    learn_capacity,
    refuse_sparse,
    split_segments,
)
from streamer.training.ticks import Ticks, collect_rows

log = logging.getLogger(__name__)

FOLDS, BLOCKS_PER_FOLD = 5, 3
STEPS = FOLDS + 4
# Below these, nothing useful can be fitted and checked;
MIN_ROWS, MIN_SOC_RANGE_PCT = 100, 3.0
# below these, the model is made with a warning.
THIN_GROUPS, THIN_HOURS, THIN_SOC_RANGE_PCT = 5, 2.0, 40.0
# With fewer groups than this, segments are cut up so that there is something to hold out.
MIN_GROUPS = 3
# The range that the data covers leaves out this share at either end.
COVERAGE_TAIL = 0.0005


@dataclass(frozen=True)
class Prepared:
    """Clean segments, each with the group that it is held out in, and the pack that they are from."""

    trips: int
    segments: list[Trip]
    groups: list[int]
    independent: int
    """How many of the groups are separate days or trips."""
    cells: int
    capacity_ah: float
    capacity_share: float

    @property
    def with_temperature(self) -> bool:
        return bool(np.isfinite(self.segments[0].battery_temp_c).any())


def prepare(trips: Sequence[Trip], cells: int | None, capacity_ah: float | None) -> Prepared:
    segments, groups = split_segments(trips)
    if not segments:
        refuse_sparse(trips)
        raise InputError("no trip has enough rows with a reference SOC. Give longer trips.")
    cells = cells or guess_cells(segments)
    capacity_ah, capacity_share = learn_capacity(segments) or (capacity_ah, UNKNOWN_CAPACITY_SCATTER)
    if capacity_ah is None:
        refuse_sparse(trips)
        raise InputError(
            "the reference SOC moves too little to learn the capacity. Give longer trips, or --capacity-ah."
        )
    independent = len(set(groups))
    segments, groups = _at_least_three_groups(segments, groups)
    return Prepared(len(trips), segments, groups, independent, cells, capacity_ah, capacity_share)


def summary(data: Prepared, coverage: Coverage, seed: int) -> dict[str, Any]:
    """What a model's card says of its data."""
    hours = sum(float(np.minimum(np.diff(o.time_s), 30.0).sum()) for o in data.segments) / 3600
    thin = _thinness(data.independent, hours, coverage)
    return {"trips": data.trips, "groups": data.independent, "hours": round(hours, 2), "seed": seed, "thin": thin}


def train(
    trips: Sequence[Trip],
    *,
    name: str,
    cells: int | None = None,
    capacity_ah: float | None = None,
    seed: int = 0,
    progress: Callable[[str], object] = lambda step: None,
) -> Model:
    """Learn a model. `capacity_ah` is used only if the reference moves too little to learn it from.

    `progress` is told of each step as it starts, at most STEPS times.
    """
    rng = np.random.default_rng(seed)
    progress("Measuring the capacity")
    data = prepare(trips, cells, capacity_ah)
    segments, groups, capacity_share = data.segments, data.groups, data.capacity_share

    progress("Computing features")
    rows = collect_rows(segments, data.cells, data.capacity_ah, rng)
    refuse_too_little(rows[rows.whole])

    def fit(some: Ticks) -> Model:
        circuit = fit_circuit(some)
        inputs, target = forest_problem(some, circuit)
        fitted = fit_forest(inputs, without_segment_offsets(some, target), seed)
        card = {"importance": dict(zip(INPUT_NAMES, fitted.feature_importances_.round(4).tolist(), strict=True))}
        noise, coverage = Noise((), (), 0.0, capacity_share, NORMAL_SIGMAS), coverage_of(some, data.with_temperature)
        return Model(
            name=name,
            cells=data.cells,
            capacity_ah=data.capacity_ah,
            circuit=circuit,
            coverage=coverage,
            card=card,
            forest=export_forest(fitted),
            noise=noise,
            posterior=of_fit(circuit),
        )

    # Neighbouring trips often share a day, so they are held out together.
    fold_of = np.array(groups) // max(len(set(groups)) // (BLOCKS_PER_FOLD * FOLDS), 1) % FOLDS
    models, draws = {}, []
    for fold in np.unique(fold_of).tolist():
        progress(f"Fitting without fold {fold + 1} of {len(set(fold_of))}")
        unseen = fold_of[rows.segment] == fold
        models[fold] = fit(rows[~unseen])
        roughly = _finished(models[fold], replace(models[fold].noise, voltage=ROAD_NOISE), rows[~unseen])
        draws += draw_residuals(roughly, rows[unseen], rng)

    progress("Calibrating the bounds")
    noise = fit_noise(draws, capacity_share, data.independent)
    models = {fold: _finished(model, noise, rows[fold_of[rows.segment] != fold]) for fold, model in models.items()}
    trials = run_trials([(models[fold], segment) for fold, segment in zip(fold_of, segments, strict=True)], rng)
    noise = replace(noise, bound_sigmas=bound_sigmas(trials, data.independent))

    progress("Fitting on all trips")
    model = _finished(fit(rows), noise, rows)
    card = {
        **model.card,
        **summary(data, model.coverage, seed),
        "whole": asdict(measure(rescaled(trials.whole, noise.bound_sigmas))),
        "joined": asdict(measure(rescaled(trials.joined, noise.bound_sigmas))),
    }
    return replace(model, card=card)


def _finished(model: Model, noise: Noise, rows: Ticks) -> Model:
    model = replace(model, noise=noise)
    return replace(model, posterior=trained_posterior(model, rows[rows.whole]))


def _at_least_three_groups(segments: list[Trip], groups: list[int]) -> tuple[list[Trip], list[int]]:
    if len(set(groups)) >= MIN_GROUPS:
        return segments, groups
    if len(segments) < MIN_GROUPS:
        segments = [o.rows(part) for o in segments for part in np.array_split(np.arange(len(o)), MIN_GROUPS)]
    return segments, list(range(len(segments)))


def refuse_too_little(rows: Ticks) -> None:
    swing_pct = float(np.ptp(rows.soc_pct)) if len(rows) else 0.0
    if len(rows) < MIN_ROWS or swing_pct < MIN_SOC_RANGE_PCT or len(np.unique(rows.segment % FOLDS)) < 2:
        raise InputError(
            f"too little to learn from: {len(rows)} usable seconds, over {swing_pct:.1f} points of SOC. Record a few "
            "trips that run from nearly full to low, or use a generic model: --model nmc, nca or lfp."
        )


def coverage_of(rows: Ticks, with_temperature: bool) -> Coverage:
    def limits(values: Array) -> Range:
        low, high = np.quantile(values, [COVERAGE_TAIL, 1 - COVERAGE_TAIL]).round(3).tolist()
        return low + 0.0, high + 0.0

    now, temp_c = rows.frames[:, 0], rows.temp_c
    return Coverage(
        soc_pct=limits(rows.soc_pct),
        cell_v=limits(now[:, VOLTAGE]),
        current_c=limits(now[:, CURRENT]),
        temp_c=limits(temp_c) if with_temperature else None,
        typical_temp_c=float(np.median(temp_c)),
    )


def _thinness(groups: int, hours: float, coverage: Coverage) -> list[str]:
    swing_pct = coverage.soc_pct[1] - coverage.soc_pct[0]
    checks = (
        (groups < THIN_GROUPS, f"{groups} separate days or trips, of the {THIN_GROUPS} that calibration needs"),
        (hours < THIN_HOURS, f"{hours:.1f} hours, of {THIN_HOURS:g}"),
        (swing_pct < THIN_SOC_RANGE_PCT, f"{swing_pct:.0f} points of SOC, of {THIN_SOC_RANGE_PCT:g}"),
    )
    return [text for thin, text in checks if thin]
