"""The options that choose a model, shared by every command that runs one."""

import argparse
import logging
import math
from dataclasses import dataclass, field

from streamer.estimation.battery.model import Battery
from streamer.estimation.battery.model_file import load_model
from streamer.records.nameplate import DisplayScale, Nameplate
from streamer.records.payload import DEFAULT_MAX_ERROR_PCT, DEFAULT_TARGET_SOC_PCT
from streamer.sources.files.recording import Recording
from streamer.vehicles.profile import DEFAULT_PROFILE, Profile, load_profile, shipped_profiles

log = logging.getLogger(__name__)

LEAF_PREFIX = "nissan-leaf-"
# A new pack reports up to this much more than its rated capacity.
NEW_PACK_SHARE = 1.05


@dataclass(frozen=True, slots=True)
class Choice:
    """A model, and what the user should know of how it was chosen."""

    model: Battery
    remark: str = ""
    warning: str = ""
    nameplate: Nameplate = field(default_factory=Nameplate)

    def announce(self, subject: str = "Model") -> None:
        if self.warning:
            log.warning("%s", self.warning)
        log.info("%s", f"{subject} {describe(self.model)}. {self.remark}".strip())


def add_vehicle_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--vehicle", metavar="NAME|FILE", help=f"vehicle profile (default: {DEFAULT_PROFILE})")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --vehicle, --model, --cells and --capacity-ah."""
    group = parser.add_argument_group("battery")
    add_vehicle_argument(group)
    group.add_argument("--model", metavar="NAME|FILE", help="use this model and its pack size, not the profile's")
    group.add_argument("--cells", metavar="N", type=whole_number, help="cells in series")
    group.add_argument("--capacity-ah", metavar="AH", type=positive_number, help="capacity of the pack")


def add_payload_arguments(parser: argparse._ActionsContainer) -> None:
    """Add --max-error, --target-soc and --display-scale."""
    parser.add_argument(
        "--max-error",
        metavar="PCT",
        type=percent,
        default=DEFAULT_MAX_ERROR_PCT,
        help="an ok estimate is trusted while both bounds are within this many points of it (default: %(default)g)",
    )
    parser.add_argument(
        "--target-soc",
        metavar="PCT",
        type=percent,
        default=DEFAULT_TARGET_SOC_PCT,
        help="the soc_pct that time_to_target_s counts down to (default: %(default)g)",
    )
    parser.add_argument(
        "--display-scale",
        metavar="EMPTY:FULL",
        type=_display_scale,
        help="the soc_pct at which the dashboard shows 0 and 100 (default: the profile's)",
    )


def add_learn_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--learn", action="store_true", help="learn the battery while running, in --state-dir")


def profile_of(namespace: argparse.Namespace) -> Profile:
    return load_profile(DEFAULT_PROFILE if namespace.vehicle is None else namespace.vehicle)


def from_arguments(namespace: argparse.Namespace, recording: Recording | None = None, *, demo: bool = False) -> Choice:
    """Load the model that the options ask for. Flags win over the profile, and that over what a recording tells."""
    profile, remark, warning = profile_of(namespace), "", ""
    origin = recording.origin if recording else None
    if namespace.vehicle is None and namespace.model is None and not demo:
        if recording and origin == "leafspy":
            profile, warning = _leaf_profile(recording.capacity_ah)
        else:
            remark = "The default BMW i3 model is assumed; for another battery, give --vehicle or --model."
    name, cells, capacity_ah = namespace.model, namespace.cells, namespace.capacity_ah
    if name is None:
        name, cells, capacity_ah = profile.model, cells or profile.cells, capacity_ah or profile.capacity_ah
    model = load_model(name, cells=cells, capacity_ah=capacity_ah)
    if model.generic and namespace.model is None:
        remark = f"{profile.name} has no trained model, so the bounds are wide."
    if model.generic and getattr(namespace, "learn", None) is False:
        remark = f"{remark} Add --learn, and they narrow within days.".strip()
    if demo and (namespace.vehicle, namespace.model, namespace.cells, namespace.capacity_ah) == (None,) * 4:
        model = model.on_own_battery()
    # The default profile says nothing of a battery that has only been given another model.
    fitting = profile if namespace.vehicle is not None or name == profile.model else Profile("")
    display = getattr(namespace, "display_scale", None) or fitting.display
    rated_ah = capacity_ah or fitting.capacity_ah or model.capacity_ah
    return Choice(model, remark, warning, Nameplate(rated_ah, display, namespace.vehicle))


def describe(model: Battery) -> str:
    """The model's name, its pack, and the battery that its bounds are for."""
    if model.generic:
        bounds = "generic bounds"
    elif model.spread.capacity_share:
        bounds = "bounds widened for the little data that it has seen"
    elif model.spread == model.for_other_battery().spread:
        bounds = "bounds for another battery of its type"
    else:
        bounds = "bounds for its own battery"
    return f"{model.name} ({model.cells} in series, {model.capacity_ah:.4g} Ah), with {bounds}"


def _leaf_profile(logged_ah: float | None) -> tuple[Profile, str]:
    """The smallest pack that can hold what the car reports, since packs only fade; and a notice that says so."""
    leafs = [load_profile(name) for name in shipped_profiles() if name.startswith(LEAF_PREFIX)]
    leafs.sort(key=lambda leaf: leaf.capacity_ah or 0)
    chosen = next((leaf for leaf in leafs if NEW_PACK_SHARE * (leaf.capacity_ah or 0) >= (logged_ah or 0)), leafs[-1])
    return chosen, (
        f"a LeafSpy log is from a Nissan Leaf, so {chosen.name} is assumed{' from its AHr' if logged_ah else ''}. "
        f"Name the pack with --vehicle: {', '.join(leaf.name for leaf in leafs)}; or give your own --model."
    )


def _display_scale(text: str) -> DisplayScale:
    empty, _, full = text.partition(":")
    if not full or percent(empty) >= percent(full):
        raise argparse.ArgumentTypeError(f"{text!r} is not two rising percentages, such as 8:96")
    return DisplayScale(percent(empty), percent(full))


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
