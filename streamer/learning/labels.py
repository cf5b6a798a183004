"""Whether the car's own SOC is a label. A true one moves with the counted charge, whatever its level and scale."""

from dataclasses import dataclass, field
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from streamer.estimation.model.model import Model
from streamer.estimation.model.terms import Array
from streamer.learning.counting import count
from streamer.learning.own_labels import full_charges
from streamer.learning.rows import Rows

STUCK, OFF_VOLTAGE, PINNED, DRIFTED = "stuck", "voltage", "pinned", "drifted"
FAULTS = {
    STUCK: "is stuck while charge flows",
    OFF_VOLTAGE: "is read off the voltage",
    PINNED: "stays pinned at 100 while the battery discharges, as a dashboard's does",
    DRIFTED: "has drifted, since it is not near 100 when the battery is full",
}
# A figure is stuck if it stays the same over this much charge. Whole percent and a capacity that was given at a third
# of the true one make half as much.
STUCK_PCT = 6.0
# At 100 or 0 it is no label once the first has flowed, and is pinned once the second has flowed out.
AT_END_PCT, PINNED_PCT = 2.0, 4.0
# A step beyond the first, plus the second times the count's, is the BMS correcting itself or the logger waking.
JUMP_PCT, JUMP_FACTOR = 3.0, 3.0
# Figure and count are compared once both have moved this far. Their scales may be this factor apart.
MIN_MOVE_PCT, MAX_SCALE = 1.5, 5.0
# They may part by this much and this share of the way, beside three standard deviations of the count.
MAX_PARTING_PCT, MAX_PARTING_SHARE = 4.0, 0.15
# A figure is read off the voltage if that explains the first share of what the count leaves, and it swings to and fro
# over its whole range, in steps no larger than the second share of its steps are. It is not, if it followed the count
# and not the voltage while the load moved that by the third.
VOLTAGE_SHARE, USUAL_STEPS, LIVELY_V = 0.7, 0.9, 0.01
# The variance of a difference of two figures in whole percent.
ROUNDING_PCT2 = 1 / 6
# A figure below this at the knee of a flat curve has drifted.
MIN_FULL_PCT = 95.0
# A segment is one vote for or against a fault. Only the first after a charge to the very top can show a pinned figure,
# so that counts for more. At most so many votes are kept to either side.
VOTES, MAX_VOTES_FOR, MAX_VOTES_AGAINST = {PINNED: 6}, 12, 50
# So many against show that it did not have that fault at first.
SOUND_VOTES = 3


@dataclass(frozen=True)
class Finding:
    """What one segment shows of the car's SOC."""

    labels_pct: Array
    """The figure in the rows where it may be a label, and NaN in the others."""
    faults: dict[str, bool]
    """True for each fault that it shows, and False for each that it rules out."""
    follows: bool | None = None
    """Whether it moved with the count. None if neither moved enough to tell."""
    counted_share: float = 1.0
    share_variance: float = 0.0
    """If it did: the charge counted for each of its points, and the variance of the logarithm of that."""
    still: tuple[float, float] | None = None
    """If it never changed, and was at neither end: its value, and the charge that was counted meanwhile."""


@dataclass
class Standing:
    """What all segments so far have shown of it."""

    votes: dict[str, int] = field(default_factory=dict)
    """For each fault, the segments that showed it less those that ruled it out."""
    fault: str | None = None
    """The one that it has at present."""
    still_pct: float | None = None
    passed_pct: float = 0.0
    """Where it has stood through the last segments, and their charge: short trips add up to show it stuck."""
    once_sound: list[str] = field(default_factory=list)
    """The faults that it has been free of. If one comes later, what it taught before still holds."""

    def take(self, finding: Finding) -> None:
        still_pct, passed_pct = finding.still or (None, 0.0)
        self.still_pct, self.passed_pct = still_pct, passed_pct + self.passed_pct * (still_pct == self.still_pct)
        stuck = {STUCK: True} if abs(self.passed_pct) > STUCK_PCT else {}
        for fault, shown in (finding.faults | stuck).items():
            votes = self.votes.get(fault, 0) + (VOTES.get(fault, 1) if shown else -1)
            self.votes[fault] = min(max(votes, -MAX_VOTES_AGAINST), MAX_VOTES_FOR)
            if votes <= -SOUND_VOTES and fault != PINNED and fault not in self.once_sound:
                self.once_sound.append(fault)
            if shown:
                self.fault = fault
            elif self.fault == fault and (votes <= 0 or fault == DRIFTED):
                self.fault = None
        self.fault = self.fault or next((fault for fault in self.votes if self._mostly(fault)), None)

    @property
    def worthless(self) -> bool:
        """Whether it has been at fault more often than not from the start, so that what it seemed to teach is false."""
        return any(self._mostly(fault) for fault in self.votes if fault not in self.once_sound)

    @property
    def proven(self) -> bool:
        return self.votes.get(STUCK, 0) < 0

    def _mostly(self, fault: str) -> bool:
        return fault != DRIFTED and self.votes[fault] > 0


def examine(rows: Rows, model: Model) -> Finding:
    known, labels_pct = np.flatnonzero(np.isfinite(rows["soc_pct"])), np.full(len(rows), np.nan)
    if len(known) < 2:
        return Finding(labels_pct, {})
    steps, label_pct = count(rows, model.capacity_ah), rows["soc_pct"][known].astype(np.float64)
    count_pct, cell_v = steps.counted_pct[known], rows["voltage_v"][known] / model.cells
    with_voltage = _goes_with_voltage(label_pct, count_pct, cell_v)
    if with_voltage and _swings(label_pct):
        return Finding(labels_pct, {OFF_VOLTAGE: True})
    moving, faults = _moving(label_pct, count_pct)
    if model.flat and len(full := full_charges(rows, model.cells, model.capacity_ah, flat=True)):
        faults[DRIFTED] = bool(label_pct[known >= min(full[-1], known[-1])].max() < MIN_FULL_PCT)
    standing = not np.ptp(label_pct) and abs(label_pct[0] - 50) <= 49.5
    still = (float(label_pct[0]), float(count_pct[-1] - count_pct[0])) if standing else None
    if not moving.any():
        return Finding(labels_pct, faults, still=still)

    broken = np.diff(np.append(0, np.cumsum(steps.broken))[known]) > 0
    jumped = ~broken & (np.abs(np.diff(label_pct)) > JUMP_PCT + JUMP_FACTOR * np.abs(np.diff(count_pct)))
    piece = np.append(0, np.cumsum(jumped))
    kept = moving & (piece == np.bincount(piece[moving]).argmax())
    label_pct[kept] = _between_steps(label_pct[kept], count_pct[kept])
    labels_pct[known[kept]] = label_pct[kept]

    # Across a gap, or rows that are left out, neither is taken to move.
    broken |= np.diff(np.append(0, np.cumsum(steps.guessed))[known]) > 0
    whole = ~broken & kept[1:] & kept[:-1]
    moved_pct, flowed_pct = (np.append(0, np.cumsum(np.diff(x) * whole))[kept] for x in (label_pct, count_pct))
    if min(np.ptp(moved_pct), np.ptp(flowed_pct)) < MIN_MOVE_PCT:
        return Finding(labels_pct, faults, still=still)
    share = float(np.polyfit(moved_pct, flowed_pct, 1)[0])
    if not 1 / MAX_SCALE < share < MAX_SCALE:
        return Finding(labels_pct, faults, follows=False)
    step_variances_pct2 = np.diff(np.append(0, np.cumsum(steps.variance_pct2))[known])
    variance_pct2 = step_variances_pct2[whole].sum() / share**2 + ROUNDING_PCT2 * (1 + (broken & kept[1:]).sum())
    allowed_pct = MAX_PARTING_PCT + MAX_PARTING_SHARE * np.ptp(moved_pct) + 3 * sqrt(variance_pct2)
    if np.ptp(moved_pct - flowed_pct / share) > allowed_pct:
        return Finding(labels_pct, faults, follows=False)
    if np.diff(cell_v).std() > LIVELY_V and not with_voltage:
        faults[OFF_VOLTAGE] = False
    return Finding(labels_pct, faults, True, share, float(variance_pct2 / np.ptp(moved_pct) ** 2))


def _between_steps(label_pct: Array, count_pct: Array) -> Array:
    """A coarse figure is exact only where it steps, so the count fills in the rest.

    A fit to the steps themselves would find the voltage changing at one SOC, and so a curve that is too flat.
    """
    if not len(before := np.flatnonzero(np.diff(label_pct))):
        return label_pct
    apart_pct, half_step_pct = label_pct - count_pct, np.abs(np.diff(label_pct)[before]).min() / 2
    offsets_pct = np.interp(np.arange(len(label_pct)), before + 0.5, (apart_pct[before] + apart_pct[before + 1]) / 2)
    return np.asarray(np.clip(count_pct + offsets_pct, label_pct - half_step_pct, label_pct + half_step_pct))


def _swings(label_pct: Array) -> bool:
    """Both ways in steps of a like size, which a figure that falls bit by bit and leaps at unheard charges does not."""
    steps_pct = np.diff(label_pct)
    limit_pct = max(np.quantile(np.abs(steps_pct), USUAL_STEPS), JUMP_PCT)
    return bool(min(np.clip(way * steps_pct, 0, limit_pct).sum() for way in (-1, 1)) > max(np.ptp(label_pct), JUMP_PCT))


def _goes_with_voltage(label_pct: Array, count_pct: Array, cell_v: Array) -> bool:
    line = np.column_stack([np.ones_like(count_pct), count_pct])
    label, volts = (x - line @ np.linalg.lstsq(line, x, rcond=None)[0] for x in (label_pct, cell_v))
    return bool(max(label @ volts, 0.0) ** 2 > VOLTAGE_SHARE * (label @ label) * (volts @ volts))


def _moving(label_pct: Array, count_pct: Array) -> tuple[NDArray[np.bool_], dict[str, bool]]:
    """The rows in which the figure is not held while the count moves on, and the faults that the others show."""
    starts = np.flatnonzero(np.diff(label_pct, prepend=np.inf))
    values_pct, lengths = label_pct[starts], np.diff(starts, append=len(label_pct))
    highest_pct = np.maximum.reduceat(count_pct, starts)
    passed_pct = highest_pct - np.minimum.reduceat(count_pct, starts)
    out_pct = highest_pct - count_pct[starts + lengths - 1]
    full, at_end = values_pct > 99.5, np.abs(values_pct - 50) > 49.5
    held, faults = passed_pct > np.where(at_end, AT_END_PCT, STUCK_PCT), {}
    if (full & (out_pct > PINNED_PCT)).any():
        faults[PINNED] = True
    elif (full & ~held)[:-1].any():
        faults[PINNED] = False
    if (held & ~at_end).any() or (len(starts) == 1 and passed_pct[0] > STUCK_PCT and not full[0]):
        faults[STUCK] = True
    elif len(starts) > 1:
        faults[STUCK] = False
    return ~np.repeat(held, lengths), faults
