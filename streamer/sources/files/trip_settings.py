"""What the user can say about a trip file that the file does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from streamer.estimation.errors import InputError
from streamer.sources.files.tables.names import QUANTITIES, REQUIRED
from streamer.sources.files.tables.time_stamps import DATE_ORDERS

DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True, slots=True)
class TripOptions:
    """`columns` maps a plain name to a header, which "[unit]" may follow; to "", it leaves an optional column out."""

    columns: Mapping[str, str] = field(default_factory=dict)
    invert_current: bool = False
    encoding: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    time_zone: str | None = None
    bus: str | None = None
    sample_rate_hz: float | None = None

    def __post_init__(self) -> None:
        columns = {"time_s" if name == "time" else name: header for name, header in self.columns.items()}
        object.__setattr__(self, "columns", columns)
        for name, header in columns.items():
            if name not in QUANTITIES:
                raise InputError(f"--column {name}: no such column. Use one of {', '.join(QUANTITIES)}.")
            if name in REQUIRED and not header.strip():
                raise InputError(f"--column {name}: a trip needs this column. Give its header after the '='.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order {self.date_order}: no such order. Use one of {', '.join(DATE_ORDERS)}.")
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise InputError(f"--decimal {self.decimal}: no such mark. Use point or comma.")
        self.zone()

    def zone(self) -> tzinfo:
        """The zone of stamps that name none. UTC by default, so a file reads the same on every machine."""
        try:
            return ZoneInfo(self.time_zone) if self.time_zone else UTC
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(f"--time-zone {self.time_zone}: no such zone. Use a name like Europe/Berlin.") from None
