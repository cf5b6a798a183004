"""What an evaluation means for someone who wants to control a charger, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamer.evaluation.evaluate import Evaluation
from streamer.evaluation.metrics import Track
from streamer.records.settings import DEFAULT_MAX_ERROR_PCT as LIMIT_PCT

# Errors last for many minutes, so on a few trips honest 95 % bounds often hold only this often.
HOLDING_PCT = 90.0
# A charger acts only on trusted estimates: it needs them nearly always, and has little use for under half.
MOSTLY_PCT, SELDOM_PCT = 90.0, 50.0
# The share of trusted estimates that are off by more than they promise. 95 % bounds allow the second at the very most.
RARELY_WRONG_PCT, TOO_OFTEN_WRONG_PCT = 1.0, 5.0
# A model can be right by luck on one stretch of the voltage curve.
MIN_RANGE_PCT = 20.0

Grade = Literal["yes", "partly", "no", "unknown"]

TRAIN = (
    'For a better model, run "soc-stream train" on other trips of this battery and evaluate again, '
    "or let the service learn with --learn."
)


@dataclass(frozen=True)
class Verdict:
    """Each finding is a question and its answer."""

    grade: Grade
    headline: str
    findings: Sequence[tuple[str, str]]


def verdict_on(trips: Sequence[Evaluation], pooled: Evaluation) -> Verdict:
    """Judge the fused estimate. `Trusted` is as in a payload, with the default --max-error."""
    track = pooled.tracks["fused"]
    track = track.rows(np.isfinite(track.error_pct))
    if not len(track.soc_pct):
        step = "Check the columns, and that the model is for this battery."
        return Verdict("unknown", "No verdict: no row has both an estimate and a reference.", [("What next?", step)])

    metrics = pooled.metrics["fused"]
    holding_pct, ok_pct = metrics.coverage_pct or 0.0, metrics.ok_pct or 0.0
    trusted = (track.ok == 1) & (np.maximum(track.soc_pct - track.low_pct, track.high_pct - track.soc_pct) <= LIMIT_PCT)
    trusted_pct = 100 * float(trusted.mean())
    wrong_pct = 100 * float(np.mean(np.abs(track.error_pct[trusted]) > LIMIT_PCT)) if trusted.any() else 0.0
    lowest, highest = float(track.reference_pct.min()), float(track.reference_pct.max())

    grade: Grade
    if wrong_pct > TOO_OFTEN_WRONG_PCT:
        grade, headline = "no", "Not good enough to control a charger: it is often wrong while it says trusted."
        step = f"Check the sign of the current, the cell count and the capacity. {TRAIN}"
    elif trusted_pct < SELDOM_PCT:
        grade, headline = "no", "Not good enough to control a charger: it is too seldom sure of its figure."
        step = TRAIN
        if ok_pct < SELDOM_PCT:
            step = f"The status is mostly not ok: a replay of a trip shows the reason. {step}"
    elif wrong_pct > RARELY_WRONG_PCT or holding_pct < HOLDING_PCT:
        grade, headline = "partly", "Good enough to control a charger only with a margin: it is too sure of itself."
        step = f"Leave a few points of margin beyond the bounds. {TRAIN}"
    elif trusted_pct < MOSTLY_PCT:
        grade, headline = "partly", "Good enough to control a charger while it says trusted, which is not always."
        step = f"Act only while it says trusted, and give the charger a fallback. {TRAIN}"
    elif highest - lowest < MIN_RANGE_PCT:
        grade, headline = "unknown", "Good so far, but these trips are too little to judge by."
        step = f"They cover only {lowest:.0f} to {highest:.0f} %. Evaluate on more, with a charge among them."
    else:
        grade, headline = "yes", "Good enough to control a charger, on these trips."
        step = (
            f"Use it, and act only while it says trusted. These trips cover {lowest:.0f} to {highest:.0f} %, "
            "and count only if the model was not trained on them."
        )
    findings = [
        ("How far off is it?", _errors(track, trips)),
        ("Do the bounds hold?", _bounds(metrics.coverage_pct, metrics.half_width_pct)),
        ("How often is it trusted?", _trust(trusted_pct, wrong_pct)),
        ("What next?", step),
    ]
    return Verdict(grade, headline, findings)


def _errors(track: Track, trips: Sequence[Evaluation]) -> str:
    size = np.abs(track.error_pct)
    text = (
        f"By {size.mean():.1f} points on average, by no more than {np.percentile(size, 95):.1f} for 95 % of the time, "
        f"and by {size.max():.1f} at worst."
    )
    if len(trips) > 1:
        mae_pct, name = max((trip.metrics["fused"].mae_pct or 0.0, trip.name) for trip in trips)
        text += f" The worst trip is {name}, at {mae_pct:.1f} on average."
    return text


def _bounds(holding_pct: float | None, half_width_pct: float | None) -> str:
    if holding_pct is None or half_width_pct is None:
        return "It gives none."
    answer = "Yes" if holding_pct >= 95 else "Nearly" if holding_pct >= HOLDING_PCT else "No"
    return (
        f"{answer}. The reference is inside them {_share(holding_pct)} of the time, against the 95 % promised. "
        f"They reach {half_width_pct:.1f} points to each side on average."
    )


def _trust(trusted_pct: float, wrong_pct: float) -> str:
    meaning = f"Trusted means that the status is ok and the bounds are within {LIMIT_PCT:g} points."
    if not trusted_pct:
        return f"Never. {meaning}"
    wrong = f"{_share(wrong_pct)} of those estimates are" if wrong_pct else "none of those estimates is"
    return f"{_share(trusted_pct).capitalize()} of the time, and {wrong} over {LIMIT_PCT:g} points off. {meaning}"


def _share(pct: float) -> str:
    """Rounded down, so that nearly all is not called all."""
    return "under 1 %" if 0 < pct < 1 else f"{int(pct)} %"
