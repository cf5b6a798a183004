"""The steps of setup, in order."""

import shlex
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from streamer.estimation.model.model_file import shipped_models
from streamer.setup import brokers, verdicts
from streamer.setup.car import FIND_IT, Car, ask_car
from streamer.setup.charger import known_chargers, settle_charger
from streamer.setup.config_file import Value, claim, write_config
from streamer.setup.dialogue import Dialogue
from streamer.setup.from_broker import hear_broker
from streamer.setup.from_bus import hear_bus
from streamer.setup.heard import STANDARD, known_profiles
from streamer.setup.pack import settle_pack
from streamer.setup.page import settle_page
from streamer.setup.wishes import Wishes
from streamer.vehicles.profile import Profile, shipped_profiles


def set_up(wishes: Wishes, usual_id: str, dialogue: Dialogue) -> None:
    """What can fail quickly comes before the listening."""
    claim(wishes.out, dialogue)
    profiles, on_bus = known_profiles(wishes.vehicle), bool(wishes.can or wishes.elm327)
    chargers = known_chargers(wishes)
    broker, gateway_broker, charger_broker = (
        each and brokers.log_in(each, dialogue)
        for each in (wishes.broker, wishes.gateway_broker, wishes.charger_broker)
    )

    car = None
    if (wishes.poll or wishes.elm327) and dialogue.attended and not (wishes.vehicle or wishes.by_hand or dialogue.yes):
        car = _ask_what_to_poll(wishes, profiles, dialogue)
        wishes = replace(wishes, vehicle=car.vehicle)
        profiles = {name: profiles[name] for name in (car.vehicle or STANDARD, *profiles)}

    source = None if on_bus else gateway_broker or broker
    heard = hear_broker(wishes, source, profiles, dialogue) if source else hear_bus(wishes, profiles, dialogue)
    pack = settle_pack(wishes, heard, profiles, dialogue, car)
    readings, battery = heard.decode(pack.vehicle), pack.battery
    dialogue.say(f"Battery: {pack.vehicle or battery.name}, {battery.cells} in series, {battery.capacity_ah:.4g} Ah.")
    verdicts.report_cells(readings, battery, dialogue)
    invert = verdicts.settle_sign(
        readings, battery, dialogue, old=heard.old, invert=wishes.invert_current, on_bus=on_bus
    )
    verdicts.report_values(readings, dialogue, old=heard.old, invert=invert)
    if heard.only_displayed(pack.vehicle) and not (pack.vehicle and profiles[pack.vehicle].display):
        dialogue.say(
            "That SOC is the dashboard's, whose scale is not known for this car, so it will not be used. Learning then "
            'needs a charge to full. If you know the scale, add display-scale = "EMPTY:FULL" to the config.'
        )

    vehicle_id = wishes.id or heard.id or usual_id
    discovery = broker is not None and brokers.check_publishing(broker, vehicle_id, wishes.home_assistant, dialogue)
    logins = [each for each in (gateway_broker, broker) if each]
    places = [charger_broker] if charger_broker else logins[::-1]
    wallbox, place = settle_charger(wishes, chargers, places, heard, vehicle_id, dialogue)
    if place and place is not broker:
        logins.append(place.named("charger-mqtt"))
    options: dict[str, Value | None] = {
        **heard.options,
        **wallbox,
        "poll": wishes.poll and pack.vehicle is not None and bool(profiles[pack.vehicle].requests),
        "invert-current": invert,
        "vehicle": _name_or_path(pack.vehicle, shipped_profiles()),
        "model": _name_or_path(pack.model, shipped_models()),
        "cells": pack.cells,
        "capacity-ah": pack.capacity_ah,
        "capacity-kwh": pack.capacity_kwh,
        "id": vehicle_id,
        "state-dir": str(wishes.state_dir.absolute()) if wishes.state_dir else None,
        "learn": True,
        "home-assistant": discovery,
        "web": settle_page(wishes, heard.place, dialogue),
        "no-mqtt": broker is None,
        **{key: value for login in logins for key, value in login.options().items()},
    }
    passwords = {login.option: password for login in logins if (password := login.loose_password)}
    write_config(wishes.out, {key: value for key, value in options.items() if value}, passwords, dialogue)
    config = f"./{wishes.out}" if str(wishes.out).startswith("-") else str(wishes.out)
    dialogue.say(f"Learning is on. Start it with:\n\nsoc-stream --config {shlex.quote(config)}")


def _ask_what_to_poll(wishes: Wishes, profiles: Mapping[str, Profile], dialogue: Dialogue) -> Car:
    """So that the car gets its own requests and no others. One with no profile gets the standard's."""
    known = {name: each for name, each in profiles.items() if each.cars and each.requests}
    car = ask_car(known, f"Give --vehicle. {FIND_IT}", dialogue, wishes.capacity_kwh)
    return car if car.vehicle else Car(STANDARD)


def _name_or_path(name: str | None, shipped: Collection[str]) -> str | None:
    """A config's paths count from its own folder, which need not be this one."""
    return name if name is None or name in shipped else str(Path(name).absolute())
