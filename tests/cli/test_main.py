"""What every command shares: its exit code on a signal, and usage errors that keep secrets."""

import os
import signal
import subprocess
import sys

import pytest

from streamer.cli.main import main

# Sends itself a signal when the command's module is first looked for.
SIGNAL_IN_IMPORT = """
import os, sys
from streamer.cli.main import main
class Finder:
    def find_spec(self, name, *_):
        if name == "streamer.cli." + sys.argv[1]:
            os.kill(os.getpid(), int(sys.argv[2]))
sys.meta_path.insert(0, Finder())
sys.exit(main(sys.argv[3:]))
"""


@pytest.fixture(autouse=True)
def signals_as_on_a_terminal():
    """A shell starts a background job with SIGINT ignored, and children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("name", "number", "code"),
    [("train", signal.SIGINT, 130), ("evaluate", signal.SIGTERM, 143), ("stream", signal.SIGINT, 0), ("fleet", 15, 0)],
)
def test_signal_during_imports(spawn, name, number, code):
    needed = {"train": ["a.csv", "--out", "a.npz"], "evaluate": ["a.csv"], "fleet": ["--mqtt", "nonsense"]}
    arguments = [name, *needed[name]] if name in needed else ["--demo", "--no-mqtt"]
    process = spawn([sys.executable, "-c", SIGNAL_IN_IMPORT, name, int(number), *arguments], stderr=subprocess.PIPE)
    stderr = process.communicate(timeout=60)[1].decode()
    assert (process.returncode, len(stderr.splitlines())) == (code, 1), stderr


@pytest.mark.parametrize(("name", "number"), [("train", signal.SIGTERM), ("evaluate", signal.SIGINT)])
@pytest.mark.parametrize("disguised", [False, True], ids=["plain", "as an ImportError"])
def test_interrupted_work_is_a_failure(monkeypatch, capsys, name, number, disguised):
    def work(_):
        try:
            os.kill(os.getpid(), number)
        except KeyboardInterrupt as error:
            raise ImportError("initialization failed") if disguised else error from None
        return 0

    monkeypatch.setattr(f"streamer.cli.{name}.run", work)
    assert main([name, "trip.csv", *(["--out", "model.npz"] if name == "train" else [])]) == 128 + number
    assert capsys.readouterr().err == "soc-stream: Interrupted before the end.\n"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--mqtt-password s3cret", "--mqtt-password-file"),
        ("--mqtt-password=s3cret", "--mqtt-password-file"),
        ("learnt --password s3cret", "--password"),
        ("--mqtt-pw --s3cret", "--mqtt-pw"),
        ("-Ps3cret", "-P"),
        ("--mqt mqtt://car:s3cret@broker", "--mqt"),
        ("fleet --mqt=mqtt://car:s3cret@broker", "--mqt"),
        ("mqtt://car:s3cret@broker", "@broker"),
        ("--speed mqtt://car:s3cret\\@x@broker", "--speed"),
        ("--no-mqtt --replay mqtt://car:s3cret@broker", "@broker"),
        ("trian", "trian"),
    ],
)
def test_usage_error_names_the_mistake_and_never_the_password(capsys, arguments, named):
    assert main(arguments.split()) == 2
    message = capsys.readouterr().err
    assert (named in message, "s3cret" in message) == (True, False), message
