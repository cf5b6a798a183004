"""Settle which battery it is: a profile, or else a chemistry and a size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from math import inf
from typing import TypeVar

from streamer.estimation.battery.model import Battery
from streamer.estimation.battery.model_file import load_model, read_model, shipped_models
from streamer.estimation.errors import InputError
from streamer.setup.cells import cell_counts, span
from streamer.setup.dialogue import Dialogue
from streamer.setup.heard import Heard
from streamer.setup.wishes import Wishes
from streamer.vehicles.profile import Profile

OTHER = "other"
BY_HAND = "--model CHEMISTRY --cells N --capacity-ah AH"
# Only to judge a load by, until the capacity is known.
TYPICAL_AH = 100.0

Number = TypeVar("Number", int, float)


@dataclass(frozen=True, slots=True)
class Pack:
    """The stream's options of the same names, and the model that they give."""

    vehicle: str | None
    model: str | None
    cells: int | None
    capacity_ah: float | None
    battery: Battery


def settle_pack(wishes: Wishes, heard: Heard, profiles: Mapping[str, Profile], dialogue: Dialogue) -> Pack:
    vehicle, model, cells, capacity_ah = wishes.vehicle, wishes.model, wishes.cells, wishes.capacity_ah
    if vehicle is None and (heard.decoding is not None or not (model or cells or capacity_ah)):
        vehicle = _choose_profile(heard, profiles, dialogue)
    profile = profiles[vehicle] if vehicle else Profile("")
    if not (name := model or profile.model):
        chemistries = {each: "" for each, path in shipped_models().items() if read_model(path).generic}
        cure = f"Give --model with one of: {', '.join(chemistries)}; or --vehicle."
        name = model = dialogue.choose("Which chemistry are its cells?", cure, chemistries)
    generic = _any_size(name).generic
    if model and generic:  # Given a model, the stream takes no size from the profile.
        cells, capacity_ah = cells or profile.cells, capacity_ah or profile.capacity_ah
    if generic and not (cells or profile.cells):
        counts = cell_counts(heard.decode(vehicle), _any_size(name))
        hint = f" {counts.voltage_v:.1f} V suggests {span(counts.likely)}." if counts else ""
        cure = "Give --cells." if capacity_ah else "Give --cells and --capacity-ah."
        cells = dialogue.ask(f"How many cells are in series?{hint}", cure, _above_zero(int))
    if generic and not (capacity_ah or profile.capacity_ah):
        capacity_ah = dialogue.ask("What is the pack's capacity in Ah?", "Give --capacity-ah.", _above_zero(float))
    sized = Profile("") if model else profile
    battery = load_model(name, cells=cells or sized.cells, capacity_ah=capacity_ah or sized.capacity_ah)
    return Pack(vehicle, model, cells, capacity_ah, battery)


def _choose_profile(heard: Heard, profiles: Mapping[str, Profile], dialogue: Dialogue) -> str | None:
    """Frames tell the make, and the voltage rules out some packs. Nothing that is heard tells the capacity."""
    framed = heard.decoding is not None
    names = heard.decoding or [name for name, profile in profiles.items() if profile.cells]
    likely, unlikely = {}, {}
    for name in names:
        profile, model = profiles[name], _any_size(profiles[name].model)
        counts = cell_counts(heard.decode(name if framed else None), model)
        size = f"{profile.cells} cells, {profile.capacity_ah or model.capacity_ah:.0f} Ah" if profile.cells else ""
        if not (counts and profile.cells) or profile.cells in counts.likely:
            likely[name] = size
        elif profile.cells in counts.possible:
            unlikely[name] = f"{size}; unlikely at this voltage and SOC"
    fitting = likely | unlikely
    if framed and len(fitting or names) == 1:
        (name,) = fitting or names
        dialogue.say(f"Profile: {name} is the only one that fits.")
        return name
    if framed:
        dialogue.say("These profiles read its frames, and what was heard does not tell them apart:")
        choices = fitting or dict.fromkeys(names, "does not fit the voltage")
        return dialogue.choose("Which is it?", f"Give --vehicle with one of: {', '.join(choices)}.", choices)
    if not fitting:
        dialogue.say("No profile fits this voltage.")
        return None
    dialogue.say("A gateway's values do not tell the make. These could be it:")
    cure = f"Give --vehicle with one of: {', '.join(fitting)}. For another battery, give {BY_HAND}."
    chosen = dialogue.choose("Which is it?", cure, fitting | {OTHER: "a battery with no profile"})
    return None if chosen == OTHER else chosen


@cache
def _any_size(name: str) -> Battery:
    """A model at its own size, or at some size if it has none."""
    try:
        return load_model(name)
    except InputError:
        return load_model(name, cells=1, capacity_ah=TYPICAL_AH)


def _above_zero(kind: Callable[[str], Number]) -> Callable[[str], Number]:
    def parse(text: str) -> Number:
        try:
            if 0 < (value := kind(text)) < inf:
                return value
        except ValueError:
            pass
        raise InputError(f"Give a {'whole ' if kind is int else ''}number above 0.")

    return parse
