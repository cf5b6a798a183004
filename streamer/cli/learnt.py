"""soc-stream learnt: show, export, take back or forget what --learn has learnt."""

import argparse
import logging
from pathlib import Path

from streamer.cli.flags import commands, stream
from streamer.cli.options import config
from streamer.cli.options.model_options import describe as describe_model
from streamer.estimation.errors import InputError
from streamer.estimation.model.model_file import save_model
from streamer.learning.folder import RESET, move_away
from streamer.learning.ledger import FOLDER_NAME, Ledger
from streamer.learning.progress import describe
from streamer.storage.database import default_folder, locked_folder
from streamer.storage.toml_file import read_toml

log = logging.getLogger(__name__)

LIVE_ID, FLEET_ID = "car", "fleet"
# Each tells which command a config is for.
FLEET_KEYS = ("vehicles", "inputs", "workers", "max-vehicles", "http", "trainings")
STREAM_KEYS = ("can", "elm327", "replay", "demo", "home-assistant", "web", "output")


def run(namespace: argparse.Namespace) -> int:
    state, is_fleet = _state_folder(namespace)
    folder = state / FOLDER_NAME
    if is_fleet or any(state.glob("fleet.sqlite3*")):
        if namespace.id is None:
            raise InputError(f"{state} is a fleet's. Name one of its vehicles with --id.")
        folder /= namespace.id
    if not folder.is_dir():
        raise InputError(f"{folder}: nothing has been learnt here. Run with --learn, or give the right --state-dir.")
    if namespace.reset:
        with locked_folder(state):
            kept = move_away(folder, RESET)
        log.info(
            "Learning starts afresh. What was learnt is kept as %s; to undo this, rename it %s.", kept, folder.name
        )
        return 0
    if namespace.back:
        with locked_folder(state):
            _go_back(folder)
    ledger = Ledger.read(folder)
    if namespace.export:
        _export(folder, ledger, namespace.export)
    model = None if ledger.current is None else ledger.load(folder, ledger.current)
    if model:
        print(f"Model {describe_model(model)}.")
    print(describe(ledger, model))
    return 0


def _state_folder(namespace: argparse.Namespace) -> tuple[Path, bool]:
    """And whether the config shows it to be a fleet's. Flags win."""
    if (path := namespace.service_config) is None:
        return namespace.state_dir or default_folder(namespace.id or LIVE_ID), False
    keys = {key.replace("_", "-") for key in read_toml(path).values}
    is_fleet = not keys.isdisjoint(FLEET_KEYS)
    (commands.add_fleet if is_fleet else stream.add_stream)(parser := argparse.ArgumentParser())
    given = config.parse(parser, [f"--config={path}"])
    if state := namespace.state_dir or given.state_dir:
        return state, is_fleet
    # A config with neither kind of key may be run as a fleet, whose --id here names a vehicle.
    of_fleet = default_folder(given.id or FLEET_ID)
    if is_fleet or (keys.isdisjoint(STREAM_KEYS) and any(of_fleet.glob("fleet.sqlite3*"))):
        return of_fleet, True
    return default_folder(namespace.id or given.id or LIVE_ID), False


def _go_back(folder: Path) -> None:
    ledger = Ledger.read(folder)
    if ledger.current is None and ledger.previous is None:
        raise InputError("no model has been learnt yet, so there is none to go back from. Let --learn run for longer.")
    ledger.current, ledger.previous = ledger.previous, ledger.current
    ledger.labelled = None if ledger.current is None else not ledger.load(folder, ledger.current).given_capacity
    ledger.write(folder)


def _export(folder: Path, ledger: Ledger, path: Path) -> None:
    if path.suffix.lower() != ".npz":
        raise InputError(f"--export {path}: a model is an .npz file. Give a name that ends in .npz.")
    if ledger.current is None:
        raise InputError("no learnt model is in use, so there is none to export. Let --learn run for longer.")
    save_model(ledger.load(folder, ledger.current), path)
    log.info("Wrote %s. Use it with --model %s", path, path)
