"""Settle which battery it is: a profile, or else a chemistry and a size."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from streamer.estimation.errors import InputError
from streamer.estimation.model.model import Battery
from streamer.estimation.model.model_file import load_model, read_model, shipped_models
from streamer.setup.car import FIND_IT, Car, amount, ask_car
from streamer.setup.cells import Counts, cell_counts, span
from streamer.setup.dialogue import Dialogue
from streamer.setup.heard import STANDARD, Heard, layout
from streamer.setup.wishes import Wishes
from streamer.vehicles.catalogue import is_sold_as, with_kwh
from streamer.vehicles.profile import Profile

BY_HAND = "--model CHEMISTRY --cells N --capacity-kwh KWH"
# Released scripts get these without --vehicle, though other profiles read the same frames.
UNASKED = ("hyundai-ioniq-28kwh", "tesla-model-3", "hyundai-ioniq-5-73kwh")
# Only to judge a load by, until the capacity is known.
TYPICAL_AH = 100.0


@dataclass(frozen=True, slots=True)
class Pack:
    """The stream's options of the same names, and the model that they give."""

    vehicle: str | None
    model: str | None
    cells: int | None
    capacity_ah: float | None
    capacity_kwh: float | None
    battery: Battery


def settle_pack(
    wishes: Wishes, heard: Heard, profiles: Mapping[str, Profile], dialogue: Dialogue, car: Car | None = None
) -> Pack:
    """`car` is the answer, if that has been asked already."""
    model, cells, capacity_ah, kwh = wishes.model, wishes.cells, wishes.capacity_ah, wishes.capacity_kwh
    if car is None and wishes.vehicle is None and (heard.decoding is not None or not wishes.by_hand):
        car = _choose_car(wishes, heard, profiles, dialogue)
    vehicle = car.vehicle if car else wishes.vehicle
    profile = profiles[vehicle] if vehicle and not (car and car.other_pack) else Profile("")
    if car and kwh and is_sold_as(profile, kwh):
        kwh = None  # It has only told which profile it is, and that knows the pack better.
    if not (name := model or profile.model):
        chemistries = {each: "" for each, path in shipped_models().items() if read_model(path).generic}
        cure = f"Give --model with one of: {', '.join(chemistries)}; or --vehicle."
        name = model = dialogue.choose("Which chemistry are its cells?", cure, chemistries)
    generic = _any_size(name).generic
    if model and generic:  # Given a model, the stream takes no size from the profile.
        cells, capacity_ah = cells or profile.cells, None if kwh else capacity_ah or profile.capacity_ah
    if generic and not (cells or profile.cells):
        counts = cell_counts(heard.decode(vehicle), _any_size(name))
        hint = f" {counts.voltage_v:.1f} V suggests {span(counts.likely)}." if counts else ""
        cure = "Give --cells." if capacity_ah or kwh else "Give --cells, and --capacity-kwh or --capacity-ah."
        cells = dialogue.ask(f"How many cells are in series?{hint}", cure, _whole_number)
    if generic and not (capacity_ah or kwh or profile.capacity_ah):
        cure = "Give --capacity-kwh or --capacity-ah."
        kwh, capacity_ah = dialogue.ask("What is the pack's capacity in kWh (or as in 280 Ah)?", cure, _capacity)
    sized = Profile("") if model else profile
    size_ah = wishes.capacity_ah_of(kwh, name, cells or sized.cells) if kwh else capacity_ah or sized.capacity_ah
    battery = load_model(name, cells=cells or sized.cells, capacity_ah=size_ah)
    return Pack(vehicle, model, cells, capacity_ah, kwh, battery)


def _choose_car(wishes: Wishes, heard: Heard, profiles: Mapping[str, Profile], dialogue: Dialogue) -> Car:
    """Frames tell the make, and the voltage rules out some packs. Nothing that is heard tells the capacity."""
    names = heard.decoding or [name for name, profile in profiles.items() if profile.cells]
    fitting = _fitting({name: profiles[name] for name in names}, heard)
    listed = f"{FIND_IT} These fit: {', '.join(fitting or names)}."
    if heard.decoding is None:
        if not fitting:
            dialogue.say("No profile fits this voltage.")
            return Car(None)
        dialogue.say("A gateway's values do not tell the make.")
        cure = f"Give --vehicle, or for another battery {BY_HAND}. {listed}"
        return ask_car({name: profiles[name] for name in names}, cure, dialogue, wishes.capacity_kwh)
    left = fitting or {name: profiles[name] for name in names}
    sized = with_kwh(wishes.capacity_kwh, left) if wishes.capacity_kwh else []
    if len(only := sized or list(left)) == 1:
        dialogue.say(f"Profile: {only[0]} is the only one that fits.")
        return Car(only[0])
    if STANDARD in left and wishes.cells and (wishes.capacity_ah or wishes.capacity_kwh):
        dialogue.say(f"Profile: {STANDARD}, since the pack is given by hand.")
        return Car(STANDARD)
    if not (dialogue.attended or wishes.capacity_kwh) and (usual := next((n for n in UNASKED if n in fitting), None)):
        others = ", ".join(name for name in left if name != usual)
        dialogue.say(f"Profile: ASSUMING {usual}, with nobody to ask. These fit too, and need --vehicle: {others}.")
        return Car(usual)
    dialogue.say("Several profiles read its frames, and what was heard does not tell them apart.")
    known = {name: profile for name, profile in left.items() if profile.cars} or left
    car = ask_car(known, f"Give --vehicle. {listed}", dialogue, wishes.capacity_kwh)
    return car if car.vehicle else Car(STANDARD) if STANDARD in names else Car(next(iter(left)), other_pack=True)


def _fitting(profiles: Mapping[str, Profile], heard: Heard) -> dict[str, Profile]:
    """Those whose cells can have the voltage."""

    @cache
    def counts(model: str, name: str | None) -> Counts | None:
        return cell_counts(heard.decode(name), _any_size(model))

    alike, fitting = {layout(profile): name for name, profile in profiles.items()}, {}
    for name, profile in profiles.items():
        found = counts(profile.model, None if heard.decoding is None else alike[layout(profile)])
        if not (found and profile.cells) or profile.cells in found.possible:
            fitting[name] = profile
    return fitting


@cache
def _any_size(name: str) -> Battery:
    """A model at its own size, or at some size if it has none."""
    try:
        return load_model(name)
    except InputError:
        return load_model(name, cells=1, capacity_ah=TYPICAL_AH)


def _whole_number(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text)):
        raise InputError("Give a whole number above 0.")
    return int(text)


def _capacity(text: str) -> tuple[float | None, float | None]:
    """The kWh, or else the Ah."""
    if kwh := amount(text, "kwh"):
        return kwh, None
    if capacity_ah := amount(text, "ah"):
        return None, capacity_ah
    raise InputError("Give a number above 0.")
