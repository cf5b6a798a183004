"""The options that choose a model, shared by every command that runs one."""

import argparse
import logging
from dataclasses import dataclass, field

from streamer.estimation.model.model import Battery
from streamer.estimation.model.model_file import load_model
from streamer.records.nameplate import Nameplate
from streamer.sources.files.recording import Recording
from streamer.training.from_curve import with_curve
from streamer.vehicles.profile import DEFAULT_PROFILE, Profile, load_profile, shipped_profiles

log = logging.getLogger(__name__)

LEAF_PREFIX = "nissan-leaf-"
# A new pack reports up to this much more than its rated capacity.
NEW_PACK_SHARE = 1.05
CHECKED = {"real": "was checked against real replies or captures", "paper": "was checked only on paper"}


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


def profile_of(namespace: argparse.Namespace) -> Profile:
    return load_profile(DEFAULT_PROFILE if namespace.vehicle is None else namespace.vehicle)


def from_arguments(namespace: argparse.Namespace, recording: Recording | None = None, *, demo: bool = False) -> Choice:
    """Load the model that the options ask for. Flags win over the profile, and that over what a recording tells."""
    profile, remark, warning = profile_of(namespace), "", ""
    origin, vehicle = recording.origin if recording else None, namespace.vehicle
    if namespace.vehicle is None and namespace.model is None and not demo:
        if recording and origin == "leafspy":
            profile, warning = _leaf_profile(recording.capacity_ah)
            vehicle = profile.name
        else:
            remark = "The default BMW i3 model is assumed; for another battery, give --vehicle or --model."
    name, cells, capacity_ah = namespace.model, namespace.cells, namespace.capacity_ah
    if name is None:
        name, cells, capacity_ah = profile.model, cells or profile.cells, capacity_ah or profile.capacity_ah
    if kwh := getattr(namespace, "capacity_kwh", None):
        capacity_ah = capacity_ah_of(kwh, name, cells)
    model = load_model(name, cells=cells, capacity_ah=capacity_ah)
    if model.generic and namespace.model is None:
        model = with_curve(model, profile.curve)
        start = "starts from its type's curve" if profile.curve else "has no trained model"
        remark = f"{profile.name} {start}, so the bounds are wide."
    if model.generic and getattr(namespace, "learn", None) is False:
        remark = f"{remark} Add --learn, and they narrow from the second drive.".strip()
    if namespace.vehicle is not None and profile.checked:
        remark = f"Profile {profile.name} {CHECKED[profile.checked]}. {remark}".strip()
    if demo and (namespace.vehicle, namespace.model, namespace.cells, namespace.capacity_ah, kwh) == (None,) * 5:
        model = model.on_own_battery()
    # The default profile says nothing of a battery that has only been given another model.
    fitting = profile if namespace.vehicle is not None or name == profile.model else Profile("")
    display = getattr(namespace, "display_scale", None) or fitting.display
    rated_ah = capacity_ah or fitting.capacity_ah or model.capacity_ah
    return Choice(model, remark, warning, Nameplate(rated_ah, display, vehicle))


def capacity_ah_of(kwh: float, model_name: str, cells: int | None) -> float:
    """The capacity of a pack that holds this energy, at the model's mean voltage."""
    model = load_model(model_name, cells=cells, capacity_ah=1.0)
    return round(1000 * kwh / (model.cells * model.circuit.energy_wh_per_ah(100.0)), 2)


def describe(model: Battery) -> str:
    """The model's name, its pack, and the battery that its bounds are for."""
    if model.generic:
        bounds = "generic bounds"
    elif model.card.get("thin"):
        bounds = "bounds widened for the little data that it has seen"
    elif model.other_battery_pct:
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
