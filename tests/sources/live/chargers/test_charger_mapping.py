"""Mapping files of wallboxes, and the topics that they give."""

import json
from pathlib import Path

import pytest

from streamer.estimation.errors import InputError
from streamer.records.reading import ChargerReading
from streamer.sources.live.chargers.feed import OFFLINE, SILENT, ChargerFeed
from streamer.sources.live.chargers.mapping import load_charger

RELEASED = Path(__file__).parents[3] / "released/3/charger.toml"
POWER = '[power]\ntopic = "a"\n'


def topics(name, topic):
    return ChargerFeed(load_charger(name).spellings(topic), "car").topics


def test_first_mapping_opens_whole():
    spellings = load_charger(str(RELEASED)).spellings(None)
    assert (spellings[0].usual_topic, spellings[0].vehicles_topic) == ("garage/BOX", "garage/cars/+/seen")
    feed = ChargerFeed(spellings, "car")
    feed.take("/garage/left/meter", json.dumps({"phases": [{}, {}, {}, {"kw": 7.5}]}).encode(), 0, retained=True)
    feed.take("/garage/left/state", b'{"pilot": "C", "car": {"name": "van"}}', 0, retained=True)
    feed.take("/garage/left/uptime", b"5", 0)
    assert feed.due(890) == ChargerReading(890, 7500, True, other_car="van")
    assert feed.due(910).problem == SILENT
    feed.take("/garage/left/state", b'{"pilot": "A", "car": {"name": null}}', 920)
    assert feed.due(921) == ChargerReading(921, 7500, False)
    feed.take("/garage/link", b'{"up": false}', 930)
    assert feed.due(931).problem == OFFLINE


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("evcc", None, {"evcc/loadpoints/1/chargePower", "evcc/status"}),
        ("evcc", "home/ev/loadpoints/2/", {"home/ev/loadpoints/2/connected", "home/ev/status"}),
        ("evcc", "evcc/loadpoints/2/chargePower", {"evcc/loadpoints/2/vehicleName"}),
        ("evcc", "short", {"short/chargePower"}),
        ("openwb", "openWB/chargepoint/3/get", {"openWB/chargepoint/3/get/power"}),
        ("go-e", "go-eCharger/012345", {"go-eCharger/012345/nrg", "/go-eCharger/012345/nrg"}),
        ("go-e", "/go-eCharger/012345", {"go-eCharger/012345/car", "/go-eCharger/012345/mcc"}),
        ("watts", "garage/power", {"garage/power"}),
    ],
)
def test_topics_follow_from_what_the_user_gives(name, given, expected):
    assert expected <= set(topics(name, given))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("version = 1\n", r"Add a \[power\] line"),
        ("version = 2\n" + POWER, "Upgrade"),
        ('[power]\ntopic = "a/+"\n', "line 2: this is not one wallbox's topic"),
        ('[power]\ntopic = "{serial}/w"\n', "only {topic} is filled in"),
        (POWER + 'key = ""\n', "line 3: key is empty"),
        (POWER + "scale = 0\n", "line 3: scale must not be 0"),
        (POWER + '[pluged]\ntopic = "b"\n', "Did you mean plugged"),
        (POWER + '[plugged]\ntopic = "b"\nyes = [1]\nno = ["1"]\n', "under both"),
        (POWER + '[plugged]\ntopic = "b"\nyes = [[1]]\n', "a list of states"),
        (POWER + '[status]\ntopic = "b"\n', "offline is missing"),
    ],
)
def test_bad_mapping_names_its_fault(tmp_path, text, complaint):
    (path := tmp_path / "box.toml").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_charger(str(path))
