"""--config: a command's long options, read from a TOML file. Flags win."""

import argparse
import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamer.storage.toml_file import Table, read_toml
from streamer.vehicles.profile import shipped_profiles

CONFIG_VERSION = 1
# A value of an option with one of these placeholders is a path, which counts from the file's folder.
PATHS = ("FILE", "DIR", "FILE|-", "NAME|FILE")


def parse(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> argparse.Namespace:
    namespace = parser.parse_args(arguments)
    if getattr(namespace, "config", None) is None:
        return namespace
    namespace.config_table = table = read_toml(namespace.config)
    table.check_version(CONFIG_VERSION)
    options = {a.option_strings[-1][2:]: a for a in parser._actions if a.option_strings}
    options = {name: action for name, action in options.items() if name not in ("help", "version", "config")}
    options |= {name.replace("-", "_"): action for name, action in options.items()}
    table.allow([*options, "version", *namespace.config_keys])

    given = _given(parser, arguments)
    rivals = {a: group._group_actions for group in parser._mutually_exclusive_groups for a in group._group_actions}
    set_by: dict[argparse.Action, str] = {}
    for key in (key for key in table.values if key in options):
        action, value = options[key], _value(table, key, options[key])
        group = rivals.get(action, [action])
        if value is False or any(rival.dest in given for rival in group):
            continue
        if other := next((set_by[rival] for rival in group if rival in set_by), None):
            raise table.error(key, f"{key} does not go with {other}. Keep one.")
        set_by[action] = key
        setattr(namespace, action.dest, value)
    return namespace


def _given(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> set[str]:
    """The options on the command line, also those that only repeat a default."""
    bare = copy.deepcopy(parser)
    for action in bare._actions:
        action.default = argparse.SUPPRESS
    return set(vars(bare.parse_args(arguments)))


def _value(table: Table, key: str, action: argparse.Action) -> Any:
    value = table.values[key]
    if action.nargs == 0 or (action.nargs == "?" and isinstance(value, bool)):
        return table.get(key, bool) and action.const
    if isinstance(action, argparse._AppendAction):
        if isinstance(value, dict):
            value = [f"{name}={text}" for name, text in value.items()]
        return [_parsed(table, key, action, each) for each in (value if isinstance(value, list) else [value])]
    return _parsed(table, key, action, value)


def _parsed(table: Table, key: str, action: argparse.Action, value: object) -> Any:
    if type(value) not in (str, int, float):
        raise table.error(key, f"{key} must be a number, or text in quotes.")
    text = str(value)
    is_name = text == "-" or (action.metavar == "NAME|FILE" and (text in shipped_profiles() or not Path(text).suffix))
    if action.metavar in PATHS and not is_name:
        text = str(table.file(text))
    if action.choices and text not in action.choices:
        raise table.error(key, f"{key} must be one of: {', '.join(action.choices)}.")
    try:
        return action.type(text) if callable(action.type) else text
    except (argparse.ArgumentTypeError, ValueError) as error:
        raise table.error(key, f"{key}: {error}.") from None
