import argparse

import pytest

from streamer.cli.flags import shared
from streamer.cli.options import trip_options
from streamer.estimation.errors import InputError
from streamer.sources.files.tables.trip_file import TripOptions


def parse(*arguments):
    parser = argparse.ArgumentParser()
    shared.add_trip_files(parser)
    return trip_options.from_arguments(parser.parse_args(arguments))


def test_no_flags_give_the_defaults():
    assert parse() == TripOptions()


def test_columns_add_up_and_may_hold_an_equals_sign():
    options = parse("--column", "time=Clock", "--column", "current_a=I=shunt [mA]", "--invert-current")
    assert options == TripOptions({"time_s": "Clock", "current_a": "I=shunt [mA]"}, invert_current=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--column", "Amps"], "NAME=HEADER"),
        (["--column", "amps=I"], "current_a"),
        (["--column", "current_a="], "needs this column"),
        (["--column", "current_a=I", "--column", "current_a=J"], "given twice"),
        (["--time-zone", "Nowhere"], "no such zone"),
    ],
)
def test_bad_flag_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        parse(*arguments)
