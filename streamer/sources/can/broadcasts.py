"""A profile's signals, looked up in its DBC file."""

import difflib
import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

from cantools.database.can import Database, Message
from cantools.database.can import Signal as DbcSignal

from streamer.estimation.errors import InputError
from streamer.sources.can.fields import Bits, Field
from streamer.sources.files.tables.text_table import shown
from streamer.sources.files.text_file import read_lines
from streamer.vehicles.profile import Profile, Signal

# Whole-vehicle DBC files have some ten thousand lines.
MAX_DBC_LINES = 500_000


@dataclass(frozen=True, slots=True)
class Broadcast:
    """A frame that holds at least one of the quantities."""

    can_id: int
    extended: bool
    length: int
    period_s: float | None
    crc8: int | None
    fields: tuple[Field, ...]


def load_broadcasts(profile: Profile) -> list[Broadcast]:
    """Only the signals that the profile names need to be sound."""
    if profile.dbc is None or not profile.signals:
        return []
    database, found = _load(profile.dbc), dict[str, Broadcast]()
    for wanted in profile.signals:
        message, signal = _look_up(profile.dbc, database, wanted.name)
        period_s = message.cycle_time / 1000 if message.cycle_time else None
        empty = Broadcast(message.frame_id, message.is_extended_frame, message.length, period_s, None, ())
        known = found.get(message.name, empty)
        fields = (*known.fields, _field(profile.dbc, message, signal, wanted))
        found[message.name] = replace(known, crc8=known.crc8 or wanted.crc8, fields=fields)
    return list(found.values())


def _load(path: Path) -> Database:
    lines = [line for _, line in zip(range(MAX_DBC_LINES), read_lines(path), strict=False)]
    logging.getLogger("cantools").setLevel(logging.ERROR)  # It warns of every flaw in messages that we do not use.
    database = Database(strict=False)
    try:
        database.add_dbc_string("".join(lines))
    except Exception as error:  # Its parser lets all kinds of errors through.
        at = re.search(r"line (\d+)", str(error))
        if at and int(at[1]) <= len(lines):
            raise InputError(
                f"{path}, line {at[1]}: not valid DBC: '{shown(lines[int(at[1]) - 1])}'. Correct or delete that line."
            ) from None
        raise InputError(f"{path}: not a DBC file that can be read ({shown(str(error))}). Export it again.") from None
    return database


def _look_up(path: Path, database: Database, name: str) -> tuple[Message, DbcSignal]:
    every = {f"{m.name}.{s.name}": (m, s) for m in database.messages for s in m.signals}
    matches = [key for key, (_, signal) in every.items() if name in (key, signal.name)]
    if len(matches) > 1:
        raise InputError(f"{path}: several signals are called {name}. Name one of: {', '.join(matches[:10])}.")
    if not matches:
        near = difflib.get_close_matches(name, {signal.name for _, signal in every.values()})
        cure = f"Did you mean {' or '.join(near)}?" if near else "Correct its name in the profile."
        raise InputError(f"{path}: no signal called {name}. {cure}")
    return every[matches[0]]


def _field(path: Path, message: Message, signal: DbcSignal, wanted: Signal) -> Field:
    conditions: list[tuple[Bits, tuple[int, ...]]] = []
    selected = signal
    while selected.multiplexer_signal and selected.multiplexer_ids and len(conditions) < len(message.signals):
        selector = message.get_signal_by_name(selected.multiplexer_signal)
        conditions.append((_bits(selector), tuple(selected.multiplexer_ids)))
        selected = selector
    bits = _bits(signal)
    if signal.is_float or not signal.scale or not bits.mask or bits.end > message.length:
        raise InputError(
            f"{path}: signal {wanted.name} must be a whole number inside its message, with a factor other than 0. "
            "Correct it, or choose another."
        )
    factor = -wanted.scale if wanted.invert else wanted.scale
    scale, offset = factor * signal.scale, factor * signal.offset
    return Field(wanted.quantity, bits, signal.is_signed, scale, offset, wanted.invalid, tuple(conditions))


def _bits(signal: DbcSignal) -> Bits:
    first, bit = divmod(signal.start, 8)
    mask = (1 << signal.length) - 1
    if signal.byte_order == "little_endian":
        return Bits(first, first + (bit + signal.length + 7) // 8, "little", bit, mask)
    # A big-endian signal starts at its highest bit.
    spanned = 7 - bit + signal.length
    return Bits(first, first + (spanned + 7) // 8, "big", -spanned % 8, mask)
