"""Messages as the gateways' own sources write them."""

import json

import pytest

from streamer.setup.heard import known_profiles
from streamer.setup.sightings import Message, Survey
from streamer.sources.live.gateways.mapping import load_gateway, shipped_gateways


def survey_of(*sent, gateways=None, retained=False):
    survey = Survey(
        {name: load_gateway(name) for name in gateways or shipped_gateways()}, None, known_profiles(None), 1
    )
    for k, (topic, payload) in enumerate(sent):
        text = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        survey.take(Message(topic, text, 5.0 * k, retained))
    return survey.sightings


def test_each_gateway_is_found_once_and_a_homes_other_messages_are_not():
    found = survey_of(
        ("zigbee2mqtt/lamp", {"voltage": 230, "current": 0.1}),
        ("solar/inverter", {"SOC": 80}),
        ("camera/snapshot", b"\xff\xd8{[[[[[["),
        ("cars/mine/metric/v/b/voltage", 370.5),
        ("cars/mine/metric/v/b/current", 3),
        ("shed/info_2", {"battery_voltage": 350, "battery_current": 2, "SOC": 40, "SOC_real": 45}),
        ("garage/niro", {"HV_V": 360, "HV_A": 4}),
        ("wican/a1/can/rx", {"type": "rx", "frame": [{"id": 274, "dlc": 1, "data": [1]}]}),
    )
    assert [(each.name, each.topic) for each in found] == [
        ("battery-emulator", "shed/info_2"),
        ("ovms", "cars/mine"),
        ("wican", "garage/niro"),
        ("wican-raw", "wican/a1/can/rx"),
    ]


@pytest.mark.parametrize("retained", [False, True])
def test_wican_that_repeats_itself_is_not_live_and_its_unsigned_current_is_unwrapped(retained):
    (found,) = survey_of(*[("wican/a1/can/rx", {"HV_V": 360, "HV_A": 6543.6})] * 4, retained=retained)
    assert found.live() == []
    assert found.decoded("hyundai-kia-64kwh").readings[-1].sample.current_a == -10


@pytest.mark.parametrize(("values", "advice"), [({"HV_V": 360}, "have no HV_A"), ({"HV_A": 3}, "above 480 V")])
def test_wican_that_lacks_a_value_is_found_and_the_cure_is_known(values, advice):
    (found,) = survey_of(("wican/a1/can/rx", values | {"SOC": 50}))
    assert advice in found.decoded(None).feed.lack()


def test_own_mapping_with_fixed_topics_is_found(tmp_path):
    mapping = tmp_path / "shunt.toml"
    inputs = (f'[[inputs]]\ntopic = "shunt/+/{name}/state"\nvalue = "{name}"\n' for name in ("voltage_v", "current_a"))
    mapping.write_text("".join(inputs))
    sent = ("shunt/sensor/voltage_v/state", 53.1), ("shunt/sensor/current_a/state", -4)
    (found,) = survey_of(*sent, gateways=[str(mapping)])
    assert (found.topic, found.live()[-1].sample.voltage_v) == ("", 53.1)
