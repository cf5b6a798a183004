"""The options that choose a model, shared by every command that runs one."""

import argparse
import math

from streamer.estimation.model import Model
from streamer.estimation.model_file import load_model
from streamer.profile import DEFAULT_PROFILE, load_profile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --vehicle, --model, --cells and --capacity-ah."""
    group = parser.add_argument_group("battery")
    group.add_argument(
        "--vehicle", metavar="NAME|FILE", default=DEFAULT_PROFILE, help="vehicle profile (default: %(default)s)"
    )
    group.add_argument("--model", metavar="NAME|FILE", help="use this model and its pack size, not the profile's")
    group.add_argument("--cells", metavar="N", type=cell_count, help="cells in series")
    group.add_argument("--capacity-ah", metavar="AH", type=positive_number, help="capacity of the pack")


def from_arguments(namespace: argparse.Namespace) -> Model:
    """Load the model that the options ask for. Flags win over the profile."""
    profile = load_profile(namespace.vehicle)
    if namespace.model is not None:
        return load_model(namespace.model, cells=namespace.cells, capacity_ah=namespace.capacity_ah)
    return load_model(
        profile.model,
        cells=namespace.cells or profile.cells,
        capacity_ah=namespace.capacity_ah or profile.capacity_ah,
    )


def cell_count(text: str) -> int:
    """Parse a whole number above 0, for argparse."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def positive_number(text: str) -> float:
    """Parse a finite number above 0, for argparse."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def percent(text: str) -> float:
    """Parse a percentage from 0 to 100, for argparse."""
    try:
        if 0 <= (value := float(text.removesuffix("%"))) <= 100:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a percentage from 0 to 100")
