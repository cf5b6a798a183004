"""Fit the circuit's table by robust, regularised least squares.

Resistances are first explained by a part that cannot be negative, so that they extrapolate as physics would. A smooth,
shrunken part of either sign then adds the detail. Each segment gets an offset and a decaying start of its own, which
keeps one unusual day out of the curve.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, cholesky, solve, solve_triangular
from scipy.optimize import nnls

from streamer.estimation.model.circuit import SOC_GRID_PCT, Circuit
from streamer.estimation.model.terms import CHARGING, CURRENT, HYSTERESIS, LOADS, TERMS, VOLTAGE, WARMTH, Array
from streamer.estimation.model.uncertainty import EMPTY_RISE_PCT, hats
from streamer.training.curve import rising
from streamer.training.ticks import Ticks

MAX_ROWS = 8000
OCV_KNOTS_PCT = SOC_GRID_PCT[::2]
DETAIL_KNOTS_PCT = np.array([0.0, 5, 10, 20, 30, 45, 60, 75, 90, 100])
START_TAU_S = 250.0
# Penalties, beside a weighted mean square error in volts. Chosen by cross-validation over the training sets.
OCV_BEND, DETAIL, SLOW_DETAIL, WARMTH_DETAIL = 3e-4, 1e-3, 3e-2, 1e-2
# The same for the curves by which charging lifts the voltage. Hysteresis is a larger term than a current.
LIFT_STEP, LIFT_SIZE, LIFT_HYSTERESIS = 1e-4, 1e-6, 10.0
# Those curves are fitted if this share of the rows are well into a charge, at this many different points of SOC.
MIN_CHARGE_SHARE, MIN_CHARGED_PCT = 0.02, 30
# For a resistance and for its climb. In a steady discharge a slow pair can mimic the curve itself, so it pays more.
BASE_SIZES, SLOW_BASE_SIZES = (1e-5, 1e-4), (1e-3, 1e-1)
SEGMENT_OFFSET, SEGMENT_START = 0.04, 0.1
# A row under this much load counts half, since the circuit errs in proportion to its drop.
HALF_WEIGHT_C = 1.0
ROBUST_ROUNDS, ROBUST_SIGMAS = 3, 2.5
MAD_TO_SIGMA = 1.4826

_LOAD_TERMS = np.arange(CURRENT, WARMTH)
_SLOW_TERMS = [CURRENT + power * LOADS + k for power in range(3) for k in (LOADS - 2, LOADS - 1)]


def fit_circuit(rows: Ticks) -> Circuit:
    """Fit on the rows of whole segments."""
    whole = np.flatnonzero(rows.whole)
    rows = rows[whole[:: -(-len(whole) // MAX_ROWS)]]
    terms, cell_v = rows.frames[:, 0, :TERMS], rows.frames[:, 0, VOLTAGE]
    if not has_charges(rows):
        terms = terms * (np.arange(TERMS) < HYSTERESIS)
    design = np.hstack(
        [(terms[:, which, None] * shape[:, None, :]).reshape(len(rows), -1) for which, shape in _parts(rows.soc_pct)]
    )
    penalty = _penalty()
    free = 3 * len(OCV_KNOTS_PCT) + (HYSTERESIS - 1) * len(DETAIL_KNOTS_PCT)

    load_weights = 1 / (1 + (terms[:, CURRENT] / HALF_WEIGHT_C) ** 2)
    weights = load_weights
    for _ in range(ROBUST_ROUNDS):
        coefficients = _solve(design, cell_v, weights / weights.sum(), rows, penalty, free)
        residual = (cell_v - design @ coefficients) * np.sqrt(load_weights)
        sigma = MAD_TO_SIGMA * np.median(np.abs(residual)) + 1e-6
        weights = load_weights / (1 + (residual / (ROBUST_SIGMAS * sigma)) ** 2)

    table, used = np.zeros((TERMS, len(SOC_GRID_PCT))), 0
    # Outside the data the resistances stay as they were at its edge.
    inside_pct = np.clip(SOC_GRID_PCT, rows.soc_pct.min(), rows.soc_pct.max())
    for which, shape in _parts(inside_pct):
        size = len(which) * shape.shape[1]
        table[which] += coefficients[used : used + size].reshape(len(which), -1) @ shape.T
        used += size
    ocv_v = hats(SOC_GRID_PCT, OCV_KNOTS_PCT) @ coefficients[: len(OCV_KNOTS_PCT)]
    table[0] = rising(ocv_v, inside_pct == SOC_GRID_PCT, float(np.median(rows.soc_pct)))
    return Circuit(table)


def has_charges(rows: Ticks) -> bool:
    """Without them, hysteresis would only tell the start of a trip from the rest."""
    now = rows.frames[:, 0]
    charging = (now[:, HYSTERESIS] > 0.9) & (now[:, CHARGING] > 0)
    return bool(
        charging.mean() > MIN_CHARGE_SHARE and len(np.unique(rows.soc_pct[charging].round())) >= MIN_CHARGED_PCT
    )


def _parts(soc_pct: Array) -> list[tuple[NDArray[np.intp], Array]]:
    """The terms that each part of the table multiplies, and its shapes over SOC: curves, detail, non-negative base."""
    base = np.column_stack([np.ones_like(soc_pct), np.exp(-soc_pct / EMPTY_RISE_PCT)])
    return [
        (np.array([0, HYSTERESIS, CHARGING]), hats(soc_pct, OCV_KNOTS_PCT)),
        (np.arange(1, HYSTERESIS), hats(soc_pct, DETAIL_KNOTS_PCT)),
        (_LOAD_TERMS, base),
    ]


def _penalty() -> Array:
    bend = np.diff(np.eye(len(OCV_KNOTS_PCT)), 2, axis=0)
    step = np.diff(np.eye(len(DETAIL_KNOTS_PCT)), axis=0)
    strength = np.full(HYSTERESIS, DETAIL)
    strength[_SLOW_TERMS], strength[WARMTH:] = SLOW_DETAIL, WARMTH_DETAIL
    detail = np.kron(np.diag(strength[1:]), step.T @ step + np.eye(len(DETAIL_KNOTS_PCT)))
    curve = OCV_BEND * bend.T @ bend + 1e-12 * np.eye(len(OCV_KNOTS_PCT))
    base = np.full((TERMS, 2), BASE_SIZES)
    base[_SLOW_TERMS] = SLOW_BASE_SIZES
    rise = np.diff(np.eye(len(OCV_KNOTS_PCT)), axis=0)
    lift = LIFT_STEP * rise.T @ rise + LIFT_SIZE * np.eye(len(OCV_KNOTS_PCT))
    return np.asarray(block_diag(curve, LIFT_HYSTERESIS * lift, lift, detail, np.diag(base[_LOAD_TERMS].ravel())))


def _solve(design: Array, target: Array, weights: Array, rows: Ticks, penalty: Array, free: int) -> Array:
    """Least squares in which the coefficients after the first `free` cannot be negative."""
    both = np.column_stack([design, target])
    gram = both.T @ (weights[:, None] * both)
    segments = np.unique(rows.segment)
    for segment in segments:
        # Eliminate this segment's own two unknowns.
        mine = rows.segment == segment
        own = np.column_stack([np.ones(mine.sum()), np.exp(-rows.elapsed_s[mine] / START_TAU_S)])
        weighted = own.T * weights[mine]
        cross = weighted @ both[mine]
        gram -= cross.T @ solve(weighted @ own + np.diag([SEGMENT_OFFSET, SEGMENT_START]) / len(segments), cross)
    gram[:-1, :-1] += penalty

    follow = solve(gram[:free, :free], gram[:free, free:], assume_a="sym")
    rest = gram[free:, free:] - gram[free:, :free] @ follow
    root = cholesky(rest[:-1, :-1])
    base, _ = nnls(root, solve_triangular(root, rest[:-1, -1], trans="T"), maxiter=10_000)
    return np.concatenate([follow[:, -1] - follow[:, :-1] @ base, base])
