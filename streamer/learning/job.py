"""One attempt at a better model: what the service asks for, and what the trainer answers. Both are files in job/."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from streamer.learning.history import Spell
from streamer.learning.ledger import Ledger, write_json

# An attempt is due when the new spells have travelled this share of all before them, within these limits in points.
NEW_SHARE, MIN_NEW_PCT, MAX_NEW_PCT = 0.4, 40.0, 600.0
# The newest spells are kept back to judge by: this share of the travel, within these limits.
HELD_SHARE, MIN_HELD_PCT, MAX_HELD_PCT = 0.2, 10.0, 150.0


@dataclass(frozen=True)
class Filed:
    def write(self, folder: Path) -> None:
        write_json(folder / "job" / f"{type(self).__name__.lower()}.json", asdict(self))

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """None if there is none, or it is another release's: an attempt can always be made again."""
        try:
            return cls(**json.loads((folder / "job" / f"{cls.__name__.lower()}.json").read_bytes()))
        except (OSError, TypeError, ValueError):
            return None


@dataclass(frozen=True)
class Request(Filed):
    number: int
    name: str
    spells: list[str]
    held_from_s: float
    labelled: bool
    capacity_ah: float
    """The pack's size as it was given. It is the scale where there are no labels."""


@dataclass(frozen=True)
class Answer(Filed):
    better: bool
    outcome: str
    needs: list[str] = field(default_factory=list)


def usable(spells: list[Spell], ledger: Ledger) -> list[Spell]:
    """Where the car has a SOC of its own, only spells with it teach, so that the scale never changes."""
    labelled = ledger.labelled or 2 * sum(s.travel_pct * s.labelled for s in spells) > sum(s.travel_pct for s in spells)
    return [spell for spell in spells if spell.labelled or not labelled]


def missing_pct(spells: list[Spell], ledger: Ledger) -> float:
    """How much more travel the next attempt needs."""
    tried = set(ledger.tried)
    old_pct = sum(spell.travel_pct for spell in spells if spell.path.name in tried)
    new_pct = sum(spell.travel_pct for spell in spells) - old_pct
    return min(max(NEW_SHARE * old_pct, MIN_NEW_PCT), MAX_NEW_PCT) - new_pct


def request(spells: list[Spell], ledger: Ledger, vehicle: str, capacity_ah: float) -> Request | None:
    """The attempt that is due, if one is."""
    if missing_pct(spells, ledger) > 0 or len(spells) < 2:
        return None
    wanted_pct = min(max(HELD_SHARE * sum(spell.travel_pct for spell in spells), MIN_HELD_PCT), MAX_HELD_PCT)
    first = len(spells) - 1
    while first > 1 and sum(spell.travel_pct for spell in spells[first - 1 :]) <= wanted_pct:
        first -= 1
    while first > 1 and sum(spell.travel_pct for spell in spells[first:]) < MIN_HELD_PCT:
        first -= 1
    number, names = ledger.attempts + 1, [spell.path.name for spell in spells]
    labelled = all(spell.labelled for spell in spells)
    return Request(number, f"{vehicle}-learnt-{number}", names, spells[first].start_s, labelled, capacity_ah)
