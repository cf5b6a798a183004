"""Which model each vehicle of a fleet gets: the options' by default, or that of its [[vehicles]] table."""

import argparse
from collections import defaultdict
from dataclasses import replace
from functools import cache

from streamer.cli.flags import values
from streamer.cli.options import model_options
from streamer.cli.options.model_options import Choice
from streamer.estimation.errors import InputError
from streamer.estimation.model.model import Battery
from streamer.fleet.vehicle import Assignments
from streamer.records.nameplate import DisplayScale
from streamer.records.settings import VEHICLE_ID
from streamer.storage.toml_file import Table
from streamer.vehicles.profile import model_in, shipped_profiles

# A line of the log names this many ids, and counts the rest.
MAX_IDS_SHOWN = 5


def from_arguments(namespace: argparse.Namespace) -> Assignments:
    """A trained model is from one battery, so it keeps its own bounds only where it is given to one vehicle by name."""
    tables: list[Table] = namespace.config_table.tables("vehicles") if namespace.config_table else []
    loaded: dict[str, Choice] = {}  # Vehicles of one kind share a model, and so its memory.
    assigned = [_read(table, namespace, loaded) for table in tables]
    default = _for_any_vehicle(model_options.from_arguments(namespace))

    origin, shared = cache(_origin), cache(_for_any_vehicle)
    owners: defaultdict[str, set[str]] = defaultdict(set)
    for ids, choice in assigned:
        if len(set(ids)) == 1 and VEHICLE_ID.fullmatch(ids[0]):
            owners[origin(choice.model)].add(ids[0])
    by_pattern, ids_of = list[tuple[str, Battery]](), defaultdict[Choice, list[str]](list)
    for ids, choice in assigned:
        own = len(set(ids)) == 1 and owners[origin(choice.model)] == set(ids)
        given = choice if own else shared(choice)
        by_pattern += [(pattern, given.model) for pattern in ids]
        ids_of[given] += ids

    for choice, ids in ids_of.items():
        more = f" and {len(ids) - MAX_IDS_SHOWN} more" if len(ids) > MAX_IDS_SHOWN else ""
        choice.announce(f"For {', '.join(ids[:MAX_IDS_SHOWN])}{more}: model")
    default.announce(f"For every {'other ' if assigned else ''}vehicle: model")
    nameplates = (*((pattern, c.nameplate) for ids, c in assigned for pattern in ids), ("*", default.nameplate))
    settings = namespace.max_error, namespace.target_soc, nameplates, namespace.ignore_car_soc
    return Assignments(default.model, tuple(by_pattern), *settings, namespace.max_charge_kw)


def _read(table: Table, namespace: argparse.Namespace, loaded: dict[str, Choice]) -> tuple[list[str], Choice]:
    table.allow(("ids", "vehicle", "model", "cells", "capacity_ah", "capacity_kwh", "display_scale"))
    if {"capacity_ah", "capacity_kwh"} <= table.values.keys():
        raise table.error("capacity_kwh", "capacity_kwh does not go with capacity_ah. Keep one.")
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
        capacity_kwh=table.positive("capacity_kwh", float),
        display_scale=_display_scale(table),
    )
    try:
        if repr(chosen) not in loaded:
            loaded[repr(chosen)] = model_options.from_arguments(chosen)
    except InputError as error:
        raise table.error("ids", str(error)) from None
    return patterns, loaded[repr(chosen)]


def _display_scale(table: Table) -> DisplayScale | None:
    try:
        return values.display_scale(text) if (text := table.get("display_scale", str)) else None
    except argparse.ArgumentTypeError as error:
        raise table.error("display_scale", f"display_scale: {error}.") from None


def _for_any_vehicle(choice: Choice) -> Choice:
    return choice if choice.model.generic else replace(choice, model=choice.model.for_other_battery())


def _origin(model: Battery) -> str:
    """Equal for every copy of a model, at any pack size."""
    return replace(model, cells=1, capacity_ah=1.0).fingerprint
