"""Which model each vehicle of a fleet gets: the options' by default, or that of its [[vehicles]] table."""

import argparse

from streamer.cli.options import model_options
from streamer.estimation.battery.model import Battery
from streamer.estimation.errors import InputError
from streamer.fleet.vehicle import Assignments
from streamer.storage.toml_file import Table
from streamer.vehicles.profile import model_in, shipped_profiles


def from_arguments(namespace: argparse.Namespace) -> Assignments:
    tables: list[Table] = namespace.config_table.tables("vehicles") if namespace.config_table else []
    by_pattern, loaded = list[tuple[str, Battery]](), dict[str, Battery]()
    for table in tables:
        table.allow(("ids", "vehicle", "model", "cells", "capacity_ah"))
        patterns, profile = table.need("ids", list), table.get("vehicle", str)
        if not all(isinstance(pattern, str) for pattern in patterns):
            raise table.error("ids", 'ids must be a list of names or patterns, such as ["van-*"].')
        if profile and profile not in shipped_profiles():
            profile = str(table.file(profile))
        chosen = argparse.Namespace(
            vehicle=profile or namespace.vehicle,
            model=model_in(table),
            cells=table.positive("cells", int),
            capacity_ah=table.positive("capacity_ah", float),
        )
        try:
            if repr(chosen) not in loaded:  # Vehicles of one kind share a model, and so its memory.
                loaded[repr(chosen)] = model_options.from_arguments(chosen)
        except InputError as error:
            raise table.error("ids", str(error)) from None
        by_pattern += [(pattern, loaded[repr(chosen)]) for pattern in patterns]
    return Assignments(model_options.from_arguments(namespace), tuple(by_pattern))
