"""What has been learnt and what is still needed, in words."""

from math import ceil

from streamer.learning import job
from streamer.learning.history import Spell
from streamer.learning.ledger import Ledger


def describe(spells: list[Spell], ledger: Ledger, *, training: bool = False) -> str:
    spells = job.usable(spells, ledger)
    parts = ["Nothing learnt yet." if ledger.current is None else f"Learnt model {ledger.current} is in use."]
    if ledger.outcome:
        parts.append(f"Last attempt: {ledger.outcome}.")
    if ledger.needs:
        parts.append(f"Still needed: {'; '.join(ledger.needs)}.")
    if training:
        parts.append(f"Training on {len(spells)} drives and charges.")
    elif (missing_pct := ceil(job.missing_pct(spells, ledger))) > 1:
        parts.append(f"Next: {missing_pct} more points of driving or charging, counted half an hour after their end.")
    else:
        parts.append("Next: one more drive or charge.")
    return " ".join(parts)
