"""How far an estimate is from the reference, and how often its bounds hold."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

# Dividing by a reference near empty would let a few rows decide the whole MAPE.
MIN_MAPE_REFERENCE_PCT = 1.0
# References are in whole points at worst and drift by about one, so a miss beyond this is the estimate's.
MISLEADING_MISS_PCT = 2.0


@dataclass(frozen=True)
class Track:
    """The reference beside the estimate held at each row of a trip. NaN is unknown."""

    elapsed_s: NDArray[np.float64]
    reference_pct: NDArray[np.float64]
    soc_pct: NDArray[np.float64]
    low_pct: NDArray[np.float64]
    high_pct: NDArray[np.float64]
    ok: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """1 where the status was ok, and 0 where it was not. If it is left out, the status is unknown."""

    def __post_init__(self) -> None:
        if not len(self.ok):
            object.__setattr__(self, "ok", np.full(len(self.soc_pct), np.nan))

    @property
    def error_pct(self) -> NDArray[np.float64]:
        """Estimate less reference, in points; NaN where either is unknown."""
        return self.soc_pct - self.reference_pct

    def rows(self, selection: slice | NDArray[np.bool_]) -> Self:
        """Return the track cut to some of its rows."""
        return type(self)(*(getattr(self, f.name)[selection] for f in fields(self)))


@dataclass(frozen=True)
class Metrics:
    """Errors in percentage points, MAPE and shares of rows in percent. What the rows do not define is None."""

    rows: int
    rmse_pct: float | None = None
    mae_pct: float | None = None
    max_error_pct: float | None = None
    error_std_pct: float | None = None
    mape_pct: float | None = None
    r2: float | None = None
    coverage_pct: float | None = None
    half_width_pct: float | None = None
    misleading_pct: float | None = None
    """The share of all rows that are ok, though their bounds miss the reference by over MISLEADING_MISS_PCT."""
    ok_pct: float | None = None


def pool(tracks: Iterable[Track]) -> Track:
    """Join tracks end to end, so that every row counts once and a long trip weighs more."""
    listed = list(tracks)
    return Track(*(np.concatenate([np.empty(0), *(getattr(t, f.name) for t in listed)]) for f in fields(Track)))


def measure(track: Track) -> Metrics:
    """Score the rows that have both a reference and an estimate."""
    scored = track.rows(np.isfinite(track.error_pct))
    error, reference = scored.error_pct, scored.reference_pct
    if not len(error):
        return Metrics(rows=0)
    divisible = reference >= MIN_MAPE_REFERENCE_PCT
    width = scored.high_pct - scored.low_pct
    bounded = bool(np.isfinite(width).all())
    inside = (scored.low_pct <= reference) & (reference <= scored.high_pct)
    judged, ok = bounded and bool(np.isfinite(scored.ok).all()), scored.ok == 1
    miss_pct = np.maximum(scored.low_pct - reference, reference - scored.high_pct)
    return Metrics(
        rows=len(error),
        rmse_pct=float(np.sqrt(np.mean(error**2))),
        mae_pct=float(np.mean(np.abs(error))),
        max_error_pct=float(np.max(np.abs(error))),
        error_std_pct=float(np.std(error)),
        mape_pct=float(100 * np.mean(np.abs(error[divisible]) / reference[divisible])) if divisible.any() else None,
        # The range, not the variance: rounding leaves a constant series with a variance just above 0.
        r2=float(1 - np.mean(error**2) / np.var(reference)) if np.ptp(reference) > 0 else None,
        coverage_pct=float(100 * np.mean(inside)) if bounded else None,
        half_width_pct=float(np.mean(width) / 2) if bounded else None,
        misleading_pct=float(100 * np.mean(ok & (miss_pct > MISLEADING_MISS_PCT))) if judged else None,
        ok_pct=float(100 * np.mean(ok)) if judged else None,
    )
