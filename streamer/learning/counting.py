"""The charge that a segment's rows count, with short gaps bridged as the filter bridges them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.features.gaps import MAX_BRIDGED_S, MAX_COUNTED_GAP_S, Gap
from streamer.estimation.model.terms import PCT_PER_C_SECOND, Array
from streamer.learning.rows import Rows


@dataclass(frozen=True)
class Steps:
    """From each row to the next."""

    charge_pct: Array
    variance_pct2: Array
    broken: NDArray[np.bool_]
    """Whether it is a gap too long to bridge, in which nothing is counted."""
    guessed: NDArray[np.bool_]
    """Whether it is that, or a gap whose charge is a guess."""

    @property
    def counted_pct(self) -> Array:
        """Since the first row."""
        return np.concatenate([[0.0], np.cumsum(self.charge_pct)])


def gaps(rows: Rows, capacity_ah: float) -> dict[int, Gap]:
    """By the row before each."""
    step_s, current_c = np.diff(rows["time_s"]), (rows["current_a"] / capacity_ah).tolist()
    after = np.flatnonzero(step_s > MAX_COUNTED_GAP_S).tolist()
    lone = np.append(True, step_s > MAX_COUNTED_GAP_S)
    return {k: Gap(float(step_s[k]), current_c[k], current_c[k + 1], bool(lone[k])) for k in after}


def count(rows: Rows, capacity_ah: float) -> Steps:
    step_s, current_c = np.diff(rows["time_s"]), rows["current_a"].astype(np.float64) / capacity_ah
    charge_pct = step_s * (current_c[1:] + current_c[:-1]) / 2 * PCT_PER_C_SECOND
    variance_pct2 = (step_s * np.diff(current_c) * PCT_PER_C_SECOND) ** 2 / 2
    broken, guessed = step_s > MAX_BRIDGED_S, np.zeros(len(step_s), np.bool_)
    for k, gap in gaps(rows, capacity_ah).items():
        charge_pct[k], variance_pct2[k] = gap.charge_pct, 0.0 if broken[k] else gap.variance_pct2
        guessed[k] = not gap.went_on
    return Steps(charge_pct, variance_pct2, broken, guessed)
