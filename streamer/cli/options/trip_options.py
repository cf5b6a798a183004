"""The flags that say how to read a trip file, shared by every command that reads one."""

import argparse

from streamer.cli.options.model_options import positive_number
from streamer.estimation.errors import InputError
from streamer.sources.files.tables.names import QUANTITIES
from streamer.sources.files.tables.time_stamps import DATE_ORDERS
from streamer.sources.files.trip_settings import DECIMAL_MARKS, TripOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("trip files", "Needed only where a file leaves it open.")
    group.add_argument(
        "--column",
        action="append",
        metavar="NAME=HEADER",
        help=f"which column holds NAME ({', '.join(QUANTITIES)}), with its unit if need be: "
        "'current_a=Shunt [mA]'; repeatable",
    )
    group.add_argument("--invert-current", action="store_true", help="in the file, positive current discharges")
    group.add_argument("--date-order", choices=DATE_ORDERS, help="how to read a date like 01/02/2024")
    group.add_argument("--time-zone", metavar="ZONE", help="zone of times that name none, as Europe/Berlin (UTC)")
    group.add_argument("--decimal", choices=list(DECIMAL_MARKS), help="the decimal mark, where 1,234 is ambiguous")
    group.add_argument("--encoding", metavar="NAME", help="code page of non-Western headers, as cp1251")
    group.add_argument("--bus", metavar="NAME", help="which bus of a CAN log to read")
    group.add_argument(
        "--sample-rate",
        metavar="HZ",
        type=positive_number,
        help="for a CAN log without usable time: how often the car sends its current",
    )


def from_arguments(namespace: argparse.Namespace) -> TripOptions:
    columns: dict[str, str] = {}
    for pair in namespace.column or ():
        name, equals, header = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"--column {pair}: expected NAME=HEADER, as in --column current_a=Amps.")
        if columns.setdefault(name, header) != header:
            raise InputError(f"--column {name}: given twice, as '{columns[name]}' and '{header}'. Keep one.")
    return TripOptions(
        columns=columns,
        invert_current=namespace.invert_current,
        encoding=namespace.encoding,
        date_order=namespace.date_order,
        decimal=namespace.decimal,
        time_zone=namespace.time_zone,
        bus=namespace.bus,
        sample_rate_hz=namespace.sample_rate,
    )
