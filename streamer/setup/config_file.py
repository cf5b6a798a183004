"""Write the config, and beside it the passwords that must not be in it."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.setup.dialogue import Dialogue
from streamer.storage.whole_file import write_whole

Value = str | int | float | bool
HEADING = "# Written by soc-stream setup. Each key is an option of soc-stream --help, and a flag wins over it."


def claim(path: Path, dialogue: Dialogue) -> None:
    """Return only if the file can be written, and may be."""
    if os.path.isdir(path) or not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written. Give --out a file's name, in a folder that you can write to.")
    if os.path.lexists(path):
        dialogue.insist(f"{path} exists. Replace it?", "Give another --out, or --yes to replace it.")


def write_config(path: Path, options: Mapping[str, Value], passwords: Mapping[str, str], dialogue: Dialogue) -> None:
    """`passwords` are by the option that names their broker. Nothing is written until all is agreed."""
    files = {option: path.with_name(f"{path.name.removesuffix('.toml')}.{option}-password") for option in passwords}
    named = {f"{option}-password-file": f"./{file.name}" for option, file in files.items()}
    lines = (f"{key} = {toml_value(value)}" for key, value in {"version": 1, **options, **named}.items())
    text = "\n".join([HEADING, *lines, ""])
    for option, file in files.items():
        if not {"\r", "\n"}.isdisjoint(passwords[option]):
            raise InputError("a password with a line break cannot be kept in a file. Change it on the broker.")
        claim(file, dialogue)
    try:
        for option, file in files.items():
            _write_private(file, f"{passwords[option]}\n".encode())
            dialogue.say(f"Wrote the password to {file}, which only you can read.")
        write_whole(path, text.encode())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Give another --out.") from None
    dialogue.say(f"Wrote {path}.")


def toml_value(value: Value) -> str:
    if not isinstance(value, str):
        return str(value).lower()
    if any("\ud800" <= c <= "\udfff" for c in value):
        raise InputError(f"{value!a} is not UTF-8, which a config must be. Rename it.")
    escaped = (f"\\{c}" if c in '"\\' else c if c.isprintable() else f"\\U{ord(c):08X}" for c in value)
    return f'"{"".join(escaped)}"'


def _write_private(path: Path, content: bytes) -> None:
    """It is never readable by others, whatever the mode of a file that it replaces."""
    descriptor, partial = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
