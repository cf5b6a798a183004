"""Labels for a pack that has no SOC of its own: counted charge, hung from the ends of its full charges.

The count gives the SOC within each unbroken stretch, up to a starting value. Those values are chosen together, so that
neighbours join up where a gap hid nothing, a steep curve has one voltage for each SOC, and full charges end at full.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from streamer.estimation.features.gaps import CHARGING_C, MAX_BRIDGED_S
from streamer.estimation.features.rolling import RollingFeatures
from streamer.estimation.model.terms import Array, coldness
from streamer.learning.counting import count
from streamer.learning.rows import Rows

# A charge that has gone on for this many rows and ends above this cell voltage is full: LFP's, and any other's.
LASTING_ROWS, FULL_FLAT_V, FULL_V = 10, 3.46, 4.15
# On a flat curve the voltage must also have climbed this far above that of the charge's middle.
KNEE_V = 0.05
# On a steep curve a charge that ends further than this below the highest one was stopped early.
SAME_TOP_V = 0.015
# A charger stops about this short of full.
FULL_PCT = 99.0
# Standard deviations of a full charge's end, of a join across a gap, and of a stretch's SOC by its voltage.
FULL_SIGMA_PCT, JOIN_SIGMA_PCT, VOLTAGE_SIGMA_PCT = 0.7, 1.0, 1.0
# What the estimator said only keeps the equations from being singular.
ESTIMATE_SIGMA_PCT = 100.0
# A join that is this many standard deviations off hid a charge or a drive.
BROKEN_SIGMAS, ROUNDS = 3.0, 25
KNOT_PCT, BEND = 5.0, 3.0
# Between two full charges, the joins may take up this much in all before the labels there are dropped.
MAX_CLOSURE_PCT = 8.0
MAX_FITTED_ROWS = 4000
# The curve has a knot for every few points, so a count that is wider than this must not size an array.
MAX_SPAN_PCT = 1000.0


def full_charges(rows: Rows, cells: int, capacity_ah: float, *, flat: bool) -> NDArray[np.intp]:
    """The last row of each."""
    cell_v, found = rows["voltage_v"] / cells, []
    charging = rows["current_a"] > CHARGING_C * capacity_ah
    for first, end in np.flatnonzero(np.diff(charging, prepend=False, append=False)).reshape(-1, 2).tolist():
        top_v = cell_v[max(first, end - 3) : end].max()
        knee = top_v > FULL_FLAT_V and top_v - np.median(cell_v[first:end]) > KNEE_V
        lasting = end - first >= LASTING_ROWS and rows["time_s"][end - 1] - rows["time_s"][first] > MAX_BRIDGED_S / 2
        if lasting and (knee if flat else top_v > FULL_V):
            found.append(end - 1)
    return np.array(found, dtype=np.intp)


def full_voltage_v(rows: Rows, cells: int, capacity_ah: float) -> float:
    """The highest cell voltage at which a charge has ended, on a steep curve. 0 if none ended above FULL_V."""
    return float(rows["voltage_v"][full_charges(rows, cells, capacity_ah, flat=False)].max(initial=0.0)) / cells


def own_labels(rows: Rows, cells: int, capacity_ah: float, *, flat: bool, full_v: float = 0.0) -> Array | None:
    """None unless the rows hold a full charge. `full_v` is the highest `full_voltage_v` that the pack has shown."""
    full = full_charges(rows, cells, capacity_ah, flat=flat)
    if not len(full) or not (flat or full_voltage_v(rows, cells, capacity_ah) > full_v - SAME_TOP_V):
        return None
    steps = count(rows, capacity_ah)
    stretch, count_pct = np.cumsum(np.append(0, steps.broken)), steps.counted_pct
    n = int(stretch[-1]) + 1
    sizes, guessed_pct = np.bincount(stretch), np.where(np.isfinite(rows["estimate_pct"]), rows["estimate_pct"], 50.0)
    guess_pct = start_pct = np.bincount(stretch, guessed_pct - count_pct) / sizes
    joins, each = sparse.eye(n - 1, n, 1) - sparse.eye(n - 1, n), sparse.eye(n, format="csr")
    voltage = None if flat else _Voltage(rows, cells, capacity_ah, stretch, count_pct)
    for done in range(ROUNDS):
        join_sigma_pct = (
            JOIN_SIGMA_PCT * np.hypot(1, joins @ start_pct * (done > 0) / BROKEN_SIGMAS / JOIN_SIGMA_PCT) ** 2
        )
        equations = [(each, guess_pct, np.full(n, ESTIMATE_SIGMA_PCT)), (joins, np.zeros(n - 1), join_sigma_pct)]
        if voltage:
            equations.append((each, voltage.start_pct(start_pct), voltage.sigma_pct))
        else:
            equations.append((each[stretch[full]], FULL_PCT - count_pct[full], np.full(len(full), FULL_SIGMA_PCT)))
        matrix = sparse.vstack([sparse.diags(1 / sigma) @ left for left, _, sigma in equations])
        wanted = np.concatenate([right / sigma for _, right, sigma in equations])
        start_pct = np.atleast_1d(spsolve((matrix.T @ matrix).tocsc(), matrix.T @ wanted))
    labels_pct = start_pct[stretch] + count_pct
    if voltage:  # Above FULL_V an owner may stop anywhere, so only the highest end is full.
        return np.asarray(labels_pct + FULL_PCT - labels_pct[full].max())
    cycle = np.searchsorted(full, np.arange(len(rows)))
    closure_pct = np.bincount(cycle, np.diff(start_pct[stretch], prepend=start_pct[0]))
    unchecked = (np.abs(closure_pct[cycle]) > MAX_CLOSURE_PCT) | (cycle == len(full))
    return np.where(unchecked, np.nan, np.minimum(labels_pct, 100.0))


class _Voltage:
    """A plain circuit, in which each stretch has a level of its own. So only the count sets the curve's slope."""

    def __init__(self, rows: Rows, cells: int, capacity_ah: float, stretch: NDArray[np.intp], count_pct: Array) -> None:
        features, loads = RollingFeatures(), []
        for time_s, current_a in zip(rows["time_s"].tolist(), rows["current_a"].tolist(), strict=True):
            features.add(time_s, current_a / capacity_ah)
            loads.append([*features.loads, features.hysteresis])
        some = slice(None, None, len(rows) // MAX_FITTED_ROWS + 1)
        temp_c = np.clip(np.nan_to_num(rows["battery_temp_c"][some], nan=25.0), -30, 60)
        chosen = np.array(loads)[some]
        self._loads = np.hstack([chosen, chosen[:, :-1] * np.vectorize(coldness)(temp_c)[:, None]])
        self._cell_v, self._stretch, self._count_pct = rows["voltage_v"][some] / cells, stretch[some], count_pct[some]
        self._sizes = np.bincount(self._stretch, minlength=stretch[-1] + 1)
        self.sigma_pct = VOLTAGE_SIGMA_PCT * np.sqrt(1 + 50 / (self._sizes + 1e-3))

    def start_pct(self, start_pct: Array) -> Array:
        """Where the voltage puts each stretch, on the curve that fits these starting values."""
        soc_pct = start_pct[self._stretch] + self._count_pct
        if not np.ptp(soc_pct) < MAX_SPAN_PCT:
            raise ValueError("it counts many times the pack's capacity")
        knots = np.arange(soc_pct.min(), soc_pct.max() + 2 * KNOT_PCT, KNOT_PCT)
        design = np.hstack([np.maximum(1 - np.abs(soc_pct[:, None] - knots) / KNOT_PCT, 0), self._loads])
        within = design - np.column_stack([self._means(column) for column in design.T])[self._stretch]
        bend = np.diff(np.eye(len(knots), design.shape[1]), 2, axis=0)
        gram = within.T @ within + BEND * bend.T @ bend + 1e-3 * np.eye(design.shape[1])
        fitted = np.linalg.solve(gram, within.T @ self._cell_v)
        residual_v = self._cell_v - design @ fitted
        slope_v = np.maximum(np.interp(soc_pct, knots, np.gradient(fitted[: len(knots)], KNOT_PCT)), 2e-3)
        moves_pct = self._means((residual_v - residual_v.mean()) * slope_v) / (self._means(slope_v**2) + 1e-12)
        return np.asarray(start_pct + moves_pct)

    def _means(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._stretch, values, len(self._sizes)) / np.maximum(self._sizes, 1))
