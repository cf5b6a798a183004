"""The options that choose a model, shared by every command that runs one."""

import argparse
import logging
import math

from streamer.estimation.battery.model import Battery
from streamer.estimation.battery.model_file import load_model, shipped_models
from streamer.vehicles.profile import DEFAULT_PROFILE, load_profile

log = logging.getLogger(__name__)

# A shipped model comes from one car, and others of its type sit 4 to 7 points off its curve: two of these cover that.
OTHER_CAR_SPREAD_PCT = 3.5


def add_vehicle_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--vehicle", metavar="NAME|FILE", default=DEFAULT_PROFILE, help="vehicle profile (default: %(default)s)"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --vehicle, --model, --cells and --capacity-ah."""
    group = parser.add_argument_group("battery")
    add_vehicle_argument(group)
    group.add_argument("--model", metavar="NAME|FILE", help="use this model and its pack size, not the profile's")
    group.add_argument("--cells", metavar="N", type=whole_number, help="cells in series")
    group.add_argument("--capacity-ah", metavar="AH", type=positive_number, help="capacity of the pack")


def from_arguments(namespace: argparse.Namespace, *, on_vehicle: bool = False) -> Battery:
    """Load the model that the options ask for. Flags win over the profile.

    `on_vehicle` says that the samples are from a bus, and so not from the car that a shipped model was trained on.
    """
    profile = load_profile(namespace.vehicle)
    name, cells, capacity_ah = namespace.model, namespace.cells, namespace.capacity_ah
    if name is None:
        name, cells, capacity_ah = profile.model, cells or profile.cells, capacity_ah or profile.capacity_ah
    model = load_model(name, cells=cells, capacity_ah=capacity_ah)
    if model.generic and namespace.model is None:
        log.info("%s has no trained model, so the generic %s is used. Its bounds are wide.", profile.name, model.name)
    return model.for_other_battery(OTHER_CAR_SPREAD_PCT) if on_vehicle and name in shipped_models() else model


def whole_number(text: str) -> int:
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
