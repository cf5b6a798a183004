"""What has been learnt and what is still needed, in words."""

from streamer.estimation.model.model import Battery
from streamer.learning.labels import DRIFTED, FAULTS
from streamer.learning.ledger import Ledger

# A model is short of data below this SOC, or above this one, or within fewer degrees than this.
LOW_PCT, HIGH_PCT, MIN_TEMP_RANGE_C = 30.0, 78.0, 15.0
# A change of the battery is told of for this many updates.
CHANGE_TOLD_UPDATES = 10


def describe(ledger: Ledger, model: Battery | None) -> str:
    """`model` is the learnt one, if one is in use."""
    parts = ["Nothing learnt yet." if ledger.current is None else f"Learnt model {ledger.current} is in use."]
    if ledger.change and ledger.updates - ledger.changed_at < CHANGE_TOLD_UPDATES:
        parts.append(f"The battery or its BMS has changed, and has been relearnt: {ledger.change}.")
    if fault := ledger.standing.fault:
        parts.append(f"The car's SOC {FAULTS[fault]}, so it is not learnt from.")
        if ledger.standing.worthless and fault != DRIFTED:
            parts.append("The pack is learnt as one with no SOC.")
    elif ledger.ignored:
        parts.append("The car's SOC is ignored, as --ignore-car-soc asks.")
    elif ledger.labelled and ledger.unlabelled:
        parts.append("The car gave no SOC last time. Without it nothing is learnt, and a new battery goes unnoticed.")
    if model and ledger.current is not None:
        if needs := _needs(model):
            parts.append(f"Still needed: {'; '.join(needs)}.")
    elif ledger.awaits_full:
        parts.append("Next: a charge to full, since there is no SOC of the car's to learn from.")
    else:
        parts.append("Next: a drive or a charge, counted half an hour after its end.")
    return " ".join(parts)


def _needs(model: Battery) -> list[str]:
    (low_pct, high_pct), temps_c = model.coverage.soc_pct, model.coverage.temp_c
    found = [
        (low_pct > LOW_PCT, f"a drive below {low_pct:.0f} %"),
        (high_pct < HIGH_PCT, f"a charge above {high_pct:.0f} %"),
    ]
    if temps_c:
        narrow = temps_c[1] - temps_c[0] < MIN_TEMP_RANGE_C
        found.append((narrow, "use outside {:z.0f} to {:z.0f} C".format(*temps_c)))
    return [text for lacking, text in found if lacking]
