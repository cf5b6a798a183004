"""Decide what each ended segment teaches: by the car's SOC where that is a label, and otherwise by our own labels."""

from dataclasses import dataclass, field, replace

import numpy as np

from streamer.estimation.model.model import Model
from streamer.estimation.model.noise import NORMAL_SIGMAS
from streamer.learning.history import Segment
from streamer.learning.labels import DRIFTED, Finding, examine
from streamer.learning.ledger import Ledger
from streamer.learning.own_labels import full_voltage_v, own_labels
from streamer.learning.record import Record
from streamer.learning.rows import CURRENT_MISFIT, SENSOR_FAULT, Rows, joined, read_rows, without
from streamer.learning.update import Memory, as_prior, update

# This many rows of the segment before bring the RC pairs and the hysteresis to where the estimator had them.
LEAD_ROWS = 600
# Once the car's SOC is no longer ignored, it teaches from this many of the newest segments.
RETAKEN_SEGMENTS = 30
# Our own labels are worked out over the newest segments, up to this many rows.
WINDOW_ROWS = 20_000
# They may be this many points off, and this share of the way down from full, since their capacity was given.
OWN_LABELS_PCT, OWN_LABELS_SHARE = 2.0, 0.12


@dataclass
class Teacher:
    """It changes `model` and `ledger`, and writes nothing."""

    base: Model
    model: Model
    ledger: Ledger
    ignore_car_soc: bool = False
    changes: list[str] = field(default_factory=list)
    """How the battery has been found to have changed."""

    def take(self, segment: Segment, earlier: list[Segment]) -> None:
        ledger, standing = self.ledger, self.ledger.standing
        if not len(rows := without(read_rows(segment.path), SENSOR_FAULT)):
            return
        heeded_again, ledger.ignored = ledger.ignored and not self.ignore_car_soc, self.ignore_car_soc
        if self.ignore_car_soc:
            return self._take_own([*earlier, segment])
        if heeded_again and not ledger.labelled:
            for k in range(len(earlier))[-RETAKEN_SEGMENTS:]:
                self.take(earlier[k], earlier[:k])
            ledger.record, self.changes = Record(), []  # Their estimates were on our own labels' scale.
        ledger.unlabelled = not segment.labelled
        finding = examine(rows, self.model)
        standing.take(finding)
        if standing.worthless or not (ledger.labelled or standing.proven):
            return self._take_own([*earlier, segment])
        if finding.follows is False or standing.fault not in (None, DRIFTED):
            return
        if ledger.labelled is False:
            self._start_over()
        if finding.follows is None:  # Then nothing vouches for a current that did not fit.
            sound = np.isin(rows["time_s"], without(rows, CURRENT_MISFIT)["time_s"])
            finding = replace(finding, labels_pct=np.where(sound, finding.labels_pct, np.nan))
        lead = without(read_rows(earlier[-1].path), SENSOR_FAULT)[-LEAD_ROWS:] if earlier else rows[:0]
        self._learn(lead[lead["time_s"] < rows["time_s"][0]], rows, finding, labelled=True)

    def _take_own(self, segments: list[Segment]) -> None:
        """Learn from those that can be labelled by now, and have not been learnt from."""
        if self.ledger.labelled:
            self._start_over()
        parts: list[Rows] = []
        while segments and sum(map(len, parts)) < WINDOW_ROWS:
            parts.insert(0, without(read_rows(segments.pop().path), SENSOR_FAULT | CURRENT_MISFIT))
        rows, base, ledger = joined(parts), self.base, self.ledger
        ledger.full_v = max(ledger.full_v, full_voltage_v(rows, base.cells, base.capacity_ah))
        labels_pct = own_labels(rows, base.cells, base.capacity_ah, flat=base.flat, full_v=ledger.full_v)
        ledger.awaits_full = labels_pct is None
        if labels_pct is None:
            return
        rows["soc_pct"] = labels_pct
        for part in filter(len, parts):
            first, last = np.searchsorted(rows["time_s"], part["time_s"][[0, -1]]).tolist()
            mine = rows[first : last + 1]
            if part["time_s"][0] > (ledger.memory.time_s or -np.inf):
                finding = Finding(mine["soc_pct"].astype(np.float64), {})
                self._learn(rows[max(first - LEAD_ROWS, 0) : first], mine, finding, labelled=False)

    def _learn(self, lead: Rows, rows: Rows, finding: Finding, *, labelled: bool) -> None:
        if not np.isfinite(finding.labels_pct).any():
            return
        ledger, model, change = self.ledger, self.model, None
        if not model.segments:
            model = as_prior(model)
        if not (labelled and ledger.standing.fault):
            labels_pct = np.append(np.full(len(lead), np.nan), finding.labels_pct)
            if not labelled:  # They are counted against this capacity.
                model = replace(model, posterior=replace(model.posterior, capacity_share=0.0))
            model, change = update(model, ledger.memory, np.append(lead, rows), replace(finding, labels_pct=labels_pct))
        if not model.segments:
            return
        if change and ledger.labelled is not None:
            self.changes.append(change)
            ledger.record.segments = []
        elif not finding.still:  # A figure that never moved may be stuck, and is no test.
            ledger.record.score(rows, finding.labels_pct)
        ledger.record.watch_gaps(np.append(lead[-1:], rows), model.capacity_ah)
        record = ledger.record
        noise = replace(model.noise, bound_sigmas=record.bound_sigmas(), jump_share=record.jump_share())
        noise = replace(noise, steady_gaps=record.steady_gaps())
        if not labelled:  # They come from the same count as the estimate, so agreeing with them proves little.
            sigmas = max(noise.bound_sigmas, NORMAL_SIGMAS)
            noise = replace(noise, bound_sigmas=sigmas, reference_pct=OWN_LABELS_PCT, reference_share=OWN_LABELS_SHARE)
        self.model, ledger.labelled = replace(model, noise=noise, given_capacity=not labelled), labelled

    def _start_over(self) -> None:
        """Labels of another kind are on another scale."""
        self.model, self.ledger.labelled = self.base, None
        self.ledger.memory, self.ledger.record = Memory(), Record()
