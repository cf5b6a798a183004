"""Any profile, config or gateway mapping gives a result, or one error that names the file."""

import argparse
import re
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamer import InputError
from streamer.cli.flags import stream
from streamer.cli.options import config
from streamer.sources.live.gateways.mapping import load_gateway, shipped_gateways
from streamer.storage.toml_file import Table, read_toml
from streamer.vehicles.profile import load_profile, shipped_profiles

stream.add_stream(PARSER := argparse.ArgumentParser())
OPTIONS = [action.option_strings[-1][2:] for action in PARSER._actions]
READERS = {
    "profile": lambda path: load_profile(str(path)),
    "gateway": lambda path: load_gateway(str(path)),
    "config": lambda path: config.parse(PARSER, ["--config", str(path)]),
}
SOUND = {
    "profile": [path.read_text() for path in shipped_profiles().values()],
    "gateway": [path.read_text() for path in shipped_gateways().values()],
    "config": [f'{option} = "1"\n' for option in OPTIONS],
}
VALUES = [
    *("0", "-1", "1e308", "nan", "inf", "true", "1979-05-27", "0x" + "F" * 5000, "9" * 400, "9" * 5000),
    *('""', '"a\\u0000.npz"', '"~no-such-user/a.npz"', '"."', '"\\u00b2"', '"1:\\u00b2"', '"\\n"', f'"{"a" * 5000}"'),
    *("[]", "[[]]", "[1, 2]", '["a"]', "[{}]", "{}", "{ mean = 1 }", "{ a = { b = [] } }", "[" * 2000, '"a=b"'),
]
VALUE = re.compile(r"""(?<== )("[^"\n]*"|[^\s,{}\[\]]+|\[[^\]\n]*\]|\{[^}\n]*\})""")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "mine.toml"


def outcome(kind, path, content):
    """The message, or None if it was read."""
    path.write_bytes(content)
    try:
        READERS[kind](path)
    except InputError as error:
        return str(error)
    return None


def is_clear(message, path):
    return message is None or (message.startswith(str(path.parent)) and len(message) < 20_000)


@pytest.mark.parametrize("kind", READERS)
@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(data=st.data())
def test_sound_file_with_one_wild_value(kind, path, data):
    text = re.sub(r"(?m)^#.*", "", data.draw(st.sampled_from(SOUND[kind])))
    start, end = data.draw(st.sampled_from([found.span() for found in VALUE.finditer(text)]))
    text = text[:start] + data.draw(st.sampled_from(VALUES)) + text[end:]
    assert is_clear(outcome(kind, path, text.encode()), path)


@pytest.mark.parametrize("kind", READERS)
@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(content=st.binary(max_size=40) | st.text('ab=."[]{},#\\\n\r\0 1\ufeff', max_size=40).map(str.encode))
@example(content=b"\xff\xfe\x00\xd8")
@example(content=b'model = "~no-such-user/a.npz"')
@example(content=b'extends = "\\u0000"')
@example(content=b"model = 0x" + b"F" * 5000)
def test_any_bytes(kind, path, content):
    assert is_clear(outcome(kind, path, content), path)


@pytest.mark.parametrize("line", ["a{} = 1", "[a{}]", "x = {{ a{} = 1 }}"])
@pytest.mark.parametrize("part", [".a", ' . "\\""'])
def test_endless_dotted_key_is_refused_in_little_memory(path, line, part):
    tracemalloc.start()
    try:
        message = outcome("profile", path, line.format(part * 5000).encode())
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert ("line 1: a key has too many dots" in message, peak_bytes < 10 << 20) == (True, True)


def test_lines_are_searched_only_for_an_error(path):
    path.write_text("[[a]]\nb = {}\n" * 3)
    table = read_toml(path)
    unsearchable = Table(Path(path), None, table.values)
    assert [each.table("b").values for each in unsearchable.tables("a")] == [{}] * 3
    assert "line 6:" in str(table.tables("a")[2].error("b", "wrong"))
