"""Which column of a trip file holds what, and in which unit."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from streamer.sources.files.tables import units
from streamer.sources.files.tables.text_table import CellError, shown
from streamer.sources.files.tables.units import Unit, unit_key


@dataclass(frozen=True, slots=True)
class Quantity:
    """What a column may hold. `spellings` has groups of headers, the most telling group first."""

    label: str
    units: Mapping[str, Unit]
    spellings: tuple[frozenset[str], ...]


@dataclass(frozen=True, slots=True)
class Column:
    """A column of the file. `unit_text` is its unit as written there, and empty when it names none."""

    index: int
    header: str
    unit_text: str


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _pairs(owners: str, nouns: str) -> frozenset[str]:
    return frozenset(word for a in owners.split() for b in nouns.split() for word in (a + b, b + a))


PACK = "battery batt bat pack batterypack hv hvbattery bms total terminal measured batterie akku"
TEMPERATURE = "temperature temp temperatur t"
QUANTITIES = {
    "time_s": Quantity(
        "time",
        units.TIME_UNITS,
        (
            _words("time zeit testtime"),
            _words("timestamp datetime dateandtime zeitstempel epoch unix")
            | _pairs("unix epoch utc", "time timestamp"),
            _words("elapsed") | _pairs("elapsed total relative run log local", "time"),
            _words("t seconds secs millis uhrzeit timeofday"),
            _words("date datum"),
        ),
    ),
    "voltage_v": Quantity(
        "voltage",
        units.VOLTAGE_UNITS,
        (_pairs(PACK, "voltage volts volt spannung v u"), _words("voltage volts volt spannung cellvoltage v u")),
    ),
    # "Pack Amps" is left out on purpose: LeafSpy writes it with the opposite sign.
    "current_a": Quantity(
        "current",
        units.CURRENT_UNITS,
        (_pairs(PACK, "current curr strom i") | {"batteryamps"}, _words("current curr amps amperes strom i a")),
    ),
    "battery_temp_c": Quantity(
        "battery temperature",
        units.TEMPERATURE_UNITS,
        (_pairs(PACK, TEMPERATURE), _pairs("cell", TEMPERATURE), _words("temperature temp temperatur"), _words("t")),
    ),
    "ambient_temp_c": Quantity(
        "ambient temperature",
        units.TEMPERATURE_UNITS,
        (_pairs("ambient amb ambientair outside outdoor aussen umgebungs", TEMPERATURE) | {"ambient"},),
    ),
    "soc_pct": Quantity(
        "SOC",
        units.SOC_UNITS,
        (_words("soc stateofcharge ladezustand"), _pairs(PACK + " true reference ref", "soc stateofcharge")),
    ),
}
REQUIRED = ("time_s", "voltage_v", "current_a")
DATE_HEADERS = QUANTITIES["time_s"].spellings[-1]
BRACKETS = re.compile(r"([^\[(]*)[\[(]([^\[\]()]*)[\])](.*)", re.DOTALL)
UNIT_AT_END = re.compile(r"(.*\S)\s*\[([^\[\]]*)\]\s*", re.DOTALL)
# Some lab exports count channels, as in "Temperature (C)_1"; the first stands for the battery.
FIRST_CHANNEL = re.compile(r"(?<=[a-z])0?1$")
# Longer headers are prose, not names.
MAX_HEADER_CHARS = 100


def header_key(text: str) -> str:
    """A header without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def candidates(name: str, headers: Sequence[str], chosen: Mapping[str, str]) -> list[Column]:
    """The columns that fit a plain name best: one, unless the file lacks it or is ambiguous."""
    if name in chosen:
        return _named(chosen[name], headers, QUANTITIES[name])
    taken = {column.index for other in chosen for column in _named(chosen[other], headers, QUANTITIES[other])}
    ranked = [
        (match[0], Column(index, header.strip(), match[1]))
        for index, header in enumerate(headers)
        if index not in taken and (match := _recognise(header, QUANTITIES[name]))
    ]
    best = min((rank for rank, _ in ranked), default=None)
    return [column for rank, column in ranked if rank == best]


def unit_of(name: str, column: Column) -> Unit | None:
    """The column's unit, or None where it names none."""
    quantity = QUANTITIES[name]
    key = unit_key(column.unit_text)
    if key and key not in quantity.units:
        symbols = list(dict.fromkeys(unit.symbol for unit in quantity.units.values()))
        raise CellError(
            f"'{shown(column.unit_text)}' is not a unit of {quantity.label} ({', '.join(symbols)}). "
            f"Give the unit with --column '{name}={shown(column.header)} [{symbols[0]}]'."
        )
    return quantity.units.get(key)


def _readings_of(header: str, quantity: Quantity) -> list[tuple[str, str]]:
    """The ways to divide a header into a name and a unit."""
    if bracketed := BRACKETS.fullmatch(header):
        return [(header_key(bracketed[1] + bracketed[3]), bracketed[2])]
    key = header_key(re.sub(r"[^\x00-\x7f]+(?=[CFK]\s*$)", "", header).replace("%", "pct"))
    stems = [(key.removesuffix(unit), unit) for unit in quantity.units if key.endswith(unit) and not unit.isdigit()]
    return [
        (key, key if key in quantity.units else ""),
        *stems,
        *((stem.removesuffix("in"), unit) for stem, unit in stems),
    ]


def _recognise(header: str, quantity: Quantity) -> tuple[tuple[bool, int, bool], str] | None:
    """The header's rank as a name of this quantity (lower is better) and its unit."""
    if len(header) > MAX_HEADER_CHARS:
        return None
    for stem, unit_text in _readings_of(header, quantity):
        unit = quantity.units.get(unit_key(unit_text))
        # One letter says little: "T [C]" is no time, and a bare "T" no temperature.
        if len(stem) == 1 and unit is None and (unit_text or quantity.units is units.TEMPERATURE_UNITS):
            continue
        # Nor is "IA" (a phase current) a letter and its unit.
        if len(stem) == 1 and len(header.strip()) > 1 and header.strip().isalpha():
            continue
        for group, spellings in enumerate(quantity.spellings):
            if stem in spellings or FIRST_CHANNEL.sub("", stem) in spellings:
                foreign = unit is None and bool(unit_key(unit_text)) and quantity.units is not units.TIME_UNITS
                return (foreign, group, unit is None or unit.to_base(1.0) != 1), unit_text
    return None


def _named(wanted: str, headers: Sequence[str], quantity: Quantity) -> list[Column]:
    """The columns that --column names: by their whole header, or by their header and then a unit."""
    with_unit = UNIT_AT_END.fullmatch(wanted)
    text, unit_text = with_unit.groups() if with_unit else (wanted, "")
    tries: list[tuple[Callable[[str], str], str, str]] = [
        (str.strip, wanted, ""),
        (str.strip, text, unit_text),
        (header_key, text, unit_text),
        (header_key, wanted, unit_text),
        (lambda header: header_key(BRACKETS.sub(r"\1\3", header)), text, unit_text),
    ]
    for simplify, name, unit in tries:
        found = [
            Column(index, header.strip(), unit or _unit_in(header, quantity))
            for index, header in enumerate(headers)
            if simplify(name) and simplify(header) == simplify(name)
        ]
        if found:
            return found
    return []


def _unit_in(header: str, quantity: Quantity) -> str:
    if known := _recognise(header, quantity):
        return known[1]
    if bracketed := BRACKETS.fullmatch(header):
        return bracketed[2]
    last_word = re.split(r"[\s_/,-]", header.strip())[-1]
    return last_word if unit_key(last_word) in quantity.units and not last_word.isdigit() else ""
