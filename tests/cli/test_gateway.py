"""--gateway and --accept-commands as a process, with Mosquitto and a real trip sent as each gateway sends it."""

import json
import time

import numpy as np
import pytest

from benchmarks import gateways
from streamer.records.reading import Reading
from streamer.sources.can.broadcasts import load_broadcasts
from streamer.sources.live.emulator import encode
from streamer.vehicles.profile import load_profile

SPEED, LENGTH_S = 40, 200
WILLS = {
    "ovms": (f"{gateways.OVMS}/metric/s/v3/connected", "no"),
    "wican-raw": ("wican/a1b2c3/status", '{"status": "offline"}'),
    "battery-emulator": ("battery-emulator-1a2b/status", "offline"),
}


def as_frames(trip):
    broadcasts = sorted(load_broadcasts(load_profile("bmw-i3-60ah")), key=lambda each: -each.can_id)
    for sample, soc_pct in zip(trip.samples(), trip.soc_pct.tolist(), strict=True):
        messages = filter(None, (encode(each, Reading(sample, soc_pct)) for each in broadcasts))
        frames = [{"id": m.arbitration_id, "dlc": m.dlc, "extd": False, "data": list(m.data)} for m in messages]
        body = {"bus": "0", "type": "rx", "ts": round(1000 * sample.time_s) % 60_000, "frame": frames}
        yield sample.time_s, gateways.WICAN, json.dumps(body)


SENDERS = {
    "ovms": (gateways.OVMS, gateways.as_ovms, ()),
    "wican": (gateways.WICAN, lambda trip: gateways.as_wican(trip, unsigned=True, asleep_s=120), ("--invert-current",)),
    "wican-raw": (gateways.WICAN, as_frames, ()),
    "battery-emulator": (gateways.EMULATOR, gateways.as_battery_emulator, ()),
}


@pytest.fixture
def start_gateway(start_command, mosquitto):
    def start(name, topic, *options):
        process = start_command("--gateway", name, "--gateway-topic", topic, "--mqtt", mosquitto.url, *options)
        assert any("Listening" in line for line in process.stderr)
        return process

    return start


@pytest.mark.parametrize("name", SENDERS)
def test_real_trip_is_followed_from_old_retained_values_to_silence(
    name, i3_trip, start_gateway, mosquitto, subscribe, wait_until
):
    (topic, send, options), trip, client = SENDERS[name], i3_trip("A04", 0, LENGTH_S), subscribe(mosquitto.port)
    for _, old_topic, text in list(send(i3_trip("B11", 300, 306)))[:4]:
        client.client.publish(old_topic, text, qos=1, retain=True).wait_for_publish(60)
    process = start_gateway(name, topic, "--speed", SPEED, "--initial-soc", trip.soc_pct[0], *options)
    start_s = time.monotonic()
    for time_s, each_topic, text in send(trip):
        time.sleep(max(start_s + (time_s - trip.time_s[0]) / SPEED - time.monotonic(), 0))
        client.client.publish(each_topic, text)
    if name in WILLS:
        client.client.publish(*WILLS[name])
    reason = "the gateway is offline" if name in WILLS else "the gateway only repeats its last values"
    wait_until(lambda: any(each["reason"] == reason for each in client.payloads("car/state")))
    process.terminate()
    assert process.wait(60) == 0

    estimates = [each for each in client.payloads("car/estimates") if each["status"] != "stale"]
    assert estimates[0]["battery_temp_c"] == pytest.approx(trip.battery_temp_c[0], abs=0.6)
    assert np.mean([each["current_a"] for each in estimates]) == pytest.approx(trip.current_a.mean(), rel=0.5)
    assert estimates[-1]["soc_pct"] == pytest.approx(trip.soc_pct[-1], abs=1)
    assert estimates[-1]["activity"] == "driving"


def test_command_sets_the_soc_but_a_retained_or_bad_one_does_not_and_it_outlasts_a_restart(
    start_gateway, mosquitto, subscribe, wait_until
):
    def next_soc_pct():
        count = len(client.texts("estimates"))
        body = {"battery_voltage": 375, "battery_current": -2, "temperature_min": 20}
        wait_until(
            lambda: client.client.publish("pack/info", json.dumps(body)) and len(client.texts("estimates")) > count
        )
        return client.payloads("estimates")[-1]["soc_pct"]

    client = subscribe(mosquitto.port)
    client.client.publish("soc-stream/car/set", '{"soc_pct": 3}', qos=1, retain=True).wait_for_publish(60)
    process = start_gateway("battery-emulator", "pack/info", "--accept-commands")
    wanted_pct = round(next_soc_pct()) + 6
    assert wanted_pct > 30
    client.client.publish("soc-stream/car/set", '{"soc_pct": 250}')
    assert any("from 0 to 100" in line for line in process.stderr)
    client.client.publish("soc-stream/car/set", json.dumps({"soc_pct": wanted_pct}))
    assert any("The SOC is set" in line for line in process.stderr)
    wait_until(lambda: abs(next_soc_pct() - wanted_pct) < 0.5)
    assert client.payloads("estimates")[-1]["trusted"]

    process.terminate()
    assert process.wait(60) == 0
    start_gateway("battery-emulator", "pack/info")
    wait_until(lambda: client.texts("availability") == ["online", "offline", "online"])
    asleep = client.payloads("state")[-1]
    assert (asleep["status"], asleep["trusted"], round(asleep["soc_pct"])) == ("stale", False, wanted_pct)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (("--gateway", "ovms"), "--gateway-topic ovms/USER/VEHICLE"),
        (("--gateway", "ovms", "--gateway-topic", "ovms/+/car"), "use fleet"),
        (("--gateway", "obms"), "one of: battery-emulator, ovms, wican, wican-raw"),
        (("--gateway", "wican", "--gateway-topic", "a", "--gateway-mqtt", "nonsense"), "--gateway-mqtt: not a broker"),
    ],
)
def test_bad_options_name_the_cure(run_command, options, complaint):
    done = run_command(*options, "--no-mqtt")
    assert (done.returncode, complaint in done.stderr) == (2, True)
