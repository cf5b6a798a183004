import subprocess
import sys

import pytest

from streamer.cli.main import SUBCOMMANDS
from streamer.papers.catalogue import METHODS
from streamer.papers.names import METHOD_NAMES

LOADED = """
import sys
from streamer.cli.main import main
try:
    main(sys.argv[1:])
finally:
    print(sorted({"numpy", "asyncio", "rich", "can", "paho"} & set(sys.modules)))
"""


@pytest.mark.parametrize("arguments", ["", "--help", "--version", "--nonsense", *(f"{c} --help" for c in SUBCOMMANDS)])
def test_help_and_usage_errors_load_nothing_slow(arguments):
    done = subprocess.run([sys.executable, "-c", LOADED, *arguments.split()], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "[]"


def test_train_offers_each_method_of_the_catalogue():
    assert tuple(METHODS) == METHOD_NAMES
