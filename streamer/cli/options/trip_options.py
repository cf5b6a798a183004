"""The flags that say how to read a trip file, shared by every command that reads one."""

import argparse

from streamer.estimation.errors import InputError
from streamer.sources.files.trip_settings import TripOptions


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
