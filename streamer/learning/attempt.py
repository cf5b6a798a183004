"""Fit a model to all but the newest spells, and set it against the one in use on those."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from streamer.estimation.battery.features import HYSTERESIS
from streamer.estimation.battery.model import Battery, Model
from streamer.estimation.battery.model_file import read_model, save_model
from streamer.estimation.errors import InputError
from streamer.evaluation.metrics import Track, measure
from streamer.learning import labels
from streamer.learning.history import Rows, read_rows
from streamer.learning.job import Answer, Request
from streamer.learning.ledger import model_path
from streamer.learning.own_labels import own_labels
from streamer.learning.unseen import jump_share
from streamer.records.trip import Trip
from streamer.training.calibrate import track_of
from streamer.training.steps import SavedSteps
from streamer.training.train import train

# A new model's bounds must hold this share of the newest rows, and mislead on no more than this one.
MIN_INSIDE_PCT, MAX_MISLEADING_PCT = 85.0, 2.0
# The interval score of 95 % bounds is their half-width, and this many times the distance by which they miss.
MISS_WEIGHT = 20.0
# Of that score and the RMSE, one must be better. The other may be worse by this much, which is chance on one drive.
SLACK_PCT = 0.3
MIN_JUDGED_ROWS = 50
# Later days are less like the history than its own days are, so bounds that rest on the voltage are at least this
# many of the filter's standard deviations, however well those days agreed.
LATER_SIGMAS = 2.5
# Labels that were counted, and not read from a car, are off by this standard deviation in points.
OWN_LABELS_SPREAD_PCT = 1.5
# A model is short of data below this SOC, or above this one, or within fewer degrees than this.
LOW_PCT, HIGH_PCT, MIN_TEMP_RANGE_C = 30.0, 78.0, 15.0


def attempt(folder: Path) -> None:
    """Leave the answer in job/, and a better model beside the ledger."""
    if (request := Request.read(folder)) is None:
        return
    try:
        answer = _answer(folder, request)
    except InputError as error:
        answer = Answer(False, f"no model could be fitted ({str(error).partition('. ')[0].rstrip('.')})")
    answer.write(folder)


def _answer(folder: Path, request: Request) -> Answer:
    rival = read_model(folder / "job" / "rival.npz")
    if (rows := _labelled_rows(folder, request, rival)) is None:
        return Answer(
            False, "there is no SOC to learn from", ["a charge to full, since the pack has no SOC of its own"]
        )
    seen, unseen = (labels.as_trip(rows[(rows["time_s"] < request.held_from_s) == side]) for side in (True, False))
    if min(np.isfinite(trip.soc_pct).sum() for trip in (seen, unseen)) < MIN_JUDGED_ROWS:
        return Answer(False, "too little could be believed, as the car's SOC or a sensor was at fault")
    steps = SavedSteps(folder / "job" / "steps")
    model = train([seen], name=request.name, cells=rival.cells, capacity_ah=request.capacity_ah, steps=steps)
    model = _for_later_days(model, seen, labelled=request.labelled)
    tracks = [steps.run(partial(track_of, each, unseen)) for each in (model, rival)]
    better, outcome = compare(*tracks)
    if better:
        save_model(model, model_path(folder, request.number))
    return Answer(better, outcome, needs(model))


def _for_later_days(model: Model, seen: Trip, *, labelled: bool) -> Model:
    noise = replace(model.noise, jump_share=jump_share(seen, model.capacity_ah))
    if not labelled:
        return replace(model.for_other_battery(OWN_LABELS_SPREAD_PCT), noise=noise, given_capacity=True)
    if not (model.flat or model.spread.soc_pct):  # A model of little data has its spread for that.
        noise = replace(noise, bound_sigmas=max(noise.bound_sigmas, LATER_SIGMAS))
    return replace(model, noise=noise)


def _labelled_rows(folder: Path, request: Request, rival: Battery) -> Rows | None:
    spells = [labels.without_sensor_faults(read_rows(folder / "history" / name)) for name in request.spells]
    if request.labelled:
        return labels.joined(labels.with_believed_labels(spells, request.capacity_ah))
    rows = labels.joined(spells)
    flat = isinstance(rival, Model) and rival.flat
    if (found := own_labels(rows, rival.cells, request.capacity_ah, flat=flat)) is None:
        return None
    rows["soc_pct"] = found
    return rows


def compare(new: Track, old: Track) -> tuple[bool, str]:
    """Whether the new model should take over, and why."""
    ours, theirs = measure(new), measure(old)
    if ours.rmse_pct is None or theirs.rmse_pct is None:
        return False, "a model gave no estimates on the newest data"
    figures = (
        f"off by {ours.rmse_pct:.1f} within +/- {ours.half_width_pct:.1f} on data that it had not seen, "
        f"against {theirs.rmse_pct:.1f} within +/- {theirs.half_width_pct:.1f}"
    )
    if (ours.coverage_pct or 0) < MIN_INSIDE_PCT or (ours.misleading_pct or 0) > MAX_MISLEADING_PCT:
        return False, f"the new model's bounds held only {ours.coverage_pct:.0f} % of the time"
    gains_pct = (_interval_score(old) - _interval_score(new), theirs.rmse_pct - ours.rmse_pct)
    if max(gains_pct) <= 0 or min(gains_pct) < -SLACK_PCT:
        return False, f"the new model was no better: {figures}"
    return True, f"the new model took over: {figures}"


def needs(model: Model) -> list[str]:
    """What the data has not shown yet."""
    (low_pct, high_pct), temps_c = model.coverage.soc_pct, model.coverage.temp_c
    found = [
        (not model.circuit.table[HYSTERESIS:].any(), "no long charge seen yet"),
        (low_pct > LOW_PCT, f"nothing below {low_pct:.0f} % seen yet"),
        (high_pct < HIGH_PCT, f"nothing above {high_pct:.0f} % seen yet"),
    ]
    if temps_c:
        found.append(
            (temps_c[1] - temps_c[0] < MIN_TEMP_RANGE_C, "only {:z.0f} to {:z.0f} C seen so far".format(*temps_c))
        )
    return [text for lacking, text in found if lacking]


def _interval_score(track: Track) -> float:
    miss_pct = np.maximum(np.maximum(track.low_pct - track.reference_pct, track.reference_pct - track.high_pct), 0)
    return float(np.nanmean((track.high_pct - track.low_pct) / 2 + MISS_WEIGHT * miss_pct))
