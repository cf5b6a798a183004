"""What gateways really do, on a clock of the test's own."""

import contextlib
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import InputError
from streamer.records.nameplate import DisplayScale, Nameplate
from streamer.records.reading import Reading, Silence
from streamer.sources.live.gateways.feed import Feed
from streamer.sources.live.gateways.mapping import load_gateway, shipped_gateways
from streamer.sources.live.gateways.messages import BadPayloadError, parse


class Listener:
    def __init__(self, name, profile=None, display=None, **options):
        self.gateway = load_gateway(str(name)).at("wican/a1/can/rx")
        self.feed, self.items = Feed(self.gateway, Nameplate(100.0, display, profile), **options), []

    def send(self, time_s, ending, body, *, retained=False):
        self.wait(time_s)
        source = next(each for each in self.gateway.inputs if each.topic.endswith(ending))
        text = body if isinstance(body, str) else json.dumps(body)
        self.items += self.feed.take(source, text.encode(), time_s, retained=retained)

    def wait(self, until_s):
        while self.feed.wake_s <= until_s:
            self.items += self.feed.due(self.feed.wake_s)
        return self.items

    @property
    def samples(self):
        return [item.sample for item in self.items if isinstance(item, Reading)]

    @property
    def reasons(self):
        return [item.reason for item in self.items if isinstance(item, Silence)]

    @property
    def counted_ah(self):
        time_s, current_a = np.array([(s.time_s, s.current_a) for s in self.samples]).T
        step_s = np.diff(time_s)
        return (step_s * (step_s <= 30)) @ (current_a[1:] + current_a[:-1]) / 7200


def test_current_that_is_sent_once_is_counted_for_as_long_as_the_voltage_moves():
    ovms = Listener("ovms")
    ovms.send(0, "b/current", -10)
    for k in range(13):
        ovms.send(300 * k, "b/voltage", 370 + k / 10)
    ovms.wait(3610)
    assert ovms.counted_ah == pytest.approx(10)
    assert sum(isinstance(item, Reading) and not item.filled for item in ovms.items) == 13
    assert len(ovms.reasons) == 1  # Until the second report, nothing shows that the current is steady.


def test_rest_lasts_until_the_report_that_the_drive_has_begun():
    ovms = Listener("ovms")
    for time_s, current_a, voltage_v in ((0, 0, 380), (590, 80, 370)):
        ovms.send(time_s, "b/current", current_a)
        ovms.send(time_s, "b/voltage", voltage_v)
    ovms.wait(592)
    assert -0.25 < ovms.counted_ah < 0
    assert not ovms.reasons


def test_stale_current_that_is_resent_all_night_drains_nothing():
    ovms = Listener("ovms")
    for time_s in range(0, 8 * 3600, 1200):
        ovms.send(time_s, "b/current", 0.9)
        ovms.send(time_s, "b/voltage", 380)
    assert ovms.counted_ah == 0


def test_last_will_is_silence_and_nothing_is_counted_or_held_across_it():
    ovms = Listener("ovms")
    for time_s in (0, 10):
        ovms.send(time_s, "b/current", -20)
        ovms.send(time_s, "b/voltage", 370 + time_s)
    ovms.send(20, "connected", "no")
    ovms.send(300, "b/voltage", 385)
    ovms.send(310, "b/current", -20)
    ovms.wait(313)
    assert ovms.reasons == ["the gateway is offline"]
    assert [sample.time_s for sample in ovms.samples] == [0, 10, 310]


@pytest.mark.parametrize("will", ["wican/a1/can/status", "wican/a1/status"])
def test_wican_is_offline_at_once_on_the_topic_of_its_firmware_or_of_its_manual(will):
    wican = Listener("wican")
    for time_s in range(3):
        wican.send(time_s, "rx", {"HV_V": 370 + time_s, "HV_A": 5})
    wican.send(3, will, {"status": "offline"})
    assert wican.reasons == ["the gateway is offline"]
    assert will in [each.topic for each in Listener("wican-raw").gateway.inputs if each.offline]


@pytest.mark.parametrize(
    ("status", "will"),
    [
        ('offline = "Offline "', "offline"),
        ('offline = "\uff4e\uff4f"', "no"),
        ('offline = "false"\nkey = "up"', {"up": False}),
        ('offline = "0"\nkey = "up"', {"up": 0}),
    ],
)
def test_last_will_is_heard_however_it_is_spelt(status, will, tmp_path):
    inputs = '[[inputs]]\ntopic = "rx"\nkeys = { voltage_v = "v", current_a = "a" }\n'
    (path := tmp_path / "own.toml").write_text(f'{inputs}[status]\ntopic = "will"\n{status}\n', encoding="utf-8")
    own = Listener(path)
    own.send(0, "rx", {"v": 370, "a": 5})
    own.send(1, "will", will)
    assert own.reasons == ["the gateway is offline"]


def test_status_without_the_mapped_key_is_named():
    with pytest.raises(BadPayloadError, match="nothing at the key status"):
        Listener("wican").send(0, "status", {"Status": "online"})


@pytest.mark.parametrize("frame", [{"id": 10**400, "data": []}, {"id": -1, "data": []}, {"id": 1, "data": [0] * 65}])
def test_frame_that_no_bus_carries_is_refused(frame):
    with pytest.raises(BadPayloadError, match="not CAN frames"):
        Listener("wican-raw").send(0, "rx", {"frame": [frame]})


@pytest.mark.parametrize(("status", "currents_a"), [("no", []), (None, []), ("yes", [16])])
def test_retained_value_counts_only_when_its_sender_is_up_and_sends_only_changes(status, currents_a):
    ovms = Listener("ovms")
    ovms.send(0, "b/current", -16, retained=True)
    ovms.send(0, "b/voltage", 399, retained=True)
    if status:
        ovms.send(0, "connected", status, retained=True)
    assert ovms.wait(100) == []
    ovms.send(100, "b/voltage", 370)
    ovms.wait(103)
    assert [sample.current_a for sample in ovms.samples] == currents_a


def test_dashboards_figure_is_put_on_our_scale():
    ovms = Listener("ovms", display=DisplayScale(10, 90))
    for ending, value in (("b/soc", 25), ("b/voltage", 370), ("b/current", 1)):
        ovms.send(0, ending, value)
    assert ovms.wait(1)[0].reference_soc_pct == 30


def test_dashboards_figure_on_an_unknown_scale_is_left_out_and_that_is_said_once(caplog):
    for _ in range(2):
        ovms = Listener("ovms", "nissan-leaf-30kwh")
        for time_s in range(0, 40, 10):
            for ending, value in (("v/b/soc", 25), ("b/voltage", 370), ("b/current", 1)):
                ovms.send(time_s, ending, value)
        assert [item.reference_soc_pct for item in ovms.wait(31)] == [None] * 4
    assert caplog.text.count("--display-scale") == 1


@pytest.mark.parametrize("metric", ["xkn/b/bms/soc", "xiq/b/bms/soc", "xhi/b/soc/bms", "xi3/v/b/soc/actual"])
def test_absolute_metric_wins_over_the_dashboards(metric):
    ovms = Listener("ovms", display=DisplayScale(10, 90))
    for ending, value in ((metric, 33), ("v/b/soc", 25), ("b/voltage", 370), ("b/current", 1)):
        ovms.send(0, ending, value)
    assert ovms.wait(1)[0].reference_soc_pct == 33


@pytest.mark.parametrize(
    ("profile", "display", "body", "soc_pct"),
    [
        ("kia-ev6-77kwh", None, {"SOC": 25, "SOC_D": 22}, 25),
        ("kia-ev6-77kwh", None, {"SOC_D": 22}, None),
        ("chevrolet-bolt-64kwh", None, {"SOC": 25}, None),
        ("mg-zs-ev-44kwh", DisplayScale(10, 90), {"SOC": 25}, 30),
        ("mg-zs-ev-44kwh", DisplayScale(10, 90), {"SOC": 25, "SOC_BMS": 25}, 25),
    ],
)
def test_wicans_soc_is_the_dashboards_for_some_cars(profile, display, body, soc_pct):
    wican = Listener("wican", profile, display)
    for each in (body, {"HV_A": 1}, {"HV_V": 350}):
        wican.send(0, "rx", each)
    assert wican.wait(1)[0].reference_soc_pct == soc_pct


def test_wicans_repeats_are_no_charge_and_go_stale():
    wican = Listener("wican")
    wican.send(0, "rx", {"HV_V": 360, "HV_A": -30}, retained=True)
    for time_s in range(10, 7200, 10):
        wican.send(time_s, "rx", {"HV_V": 370 + min(time_s, 100) / 100, "HV_A": -30, "TMP_A": time_s % 7})
        assert time_s < 200 or wican.reasons == ["the gateway only repeats its last values"]
    assert wican.counted_ah == pytest.approx(30 * 90 / 3600)


def test_wican_that_repeats_from_the_start_gives_no_sample():
    wican = Listener("wican")
    for time_s in range(0, 100, 10):
        wican.send(time_s, "rx", {"HV_V": 370, "HV_A": -30})
    assert wican.wait(200) == []
    assert "repeats" in wican.feed.lack()


def test_slow_charge_that_only_looks_like_repeats_is_counted_when_it_moves_on():
    wican = Listener("wican")
    for time_s in range(-10, 3601, 10):
        wican.send(time_s, "rx", {"HV_V": 370 + time_s // 300 / 10, "HV_A": -5})
    wican.wait(3601)
    assert wican.counted_ah == pytest.approx(5)


@pytest.mark.parametrize(
    ("profile", "sent_a", "current_a"),
    [
        ("hyundai-ioniq-5-73kwh", -175.0, 175),
        ("hyundai-kia-64kwh", 175.0, 175),
        ("hyundai-kia-39kwh", 6514.2, -39.4),
        ("hyundai-kia-64kwh", 6553.6, 0),
        ("hyundai-ioniq-38kwh", 6378.6, 175),
        ("hyundai-ioniq-38kwh", 39.4, -39.4),
        ("kia-ev6-77kwh", -175.0, 175),
        ("kia-niro-ev-65kwh", 6514.2, -39.4),
        ("genesis-gv60-77kwh", 175.0, 175),
        ("renault-zoe-41kwh", 30.0, 30),
        ("vw-meb-58kwh", 30.0, -30),
    ],
)
@pytest.mark.parametrize("invert", [False, True])
def test_wicans_current_is_signed_as_its_profile_for_the_car_has_it(profile, sent_a, current_a, invert):
    wican = Listener("wican", profile, invert=invert)
    for time_s, body in enumerate(({"HV_A": sent_a}, {"HV_V": 350})):
        wican.send(time_s, "rx", body)
    wican.wait(5)
    assert [(s.voltage_v, s.current_a) for s in wican.samples] == [(350, -current_a if invert else current_a)]


def test_missing_voltage_is_named_with_the_gateways_own_advice():
    wican = Listener("wican")
    wican.send(0, "rx", {"HV_A": 3, "SOC": 50})
    assert "480 V" in wican.feed.lack()


def test_wicans_frames_go_through_the_profile():
    wican = Listener("wican-raw", "bmw-i3-120ah")
    frames = [{"id": 0x112, "dlc": 8, "rtr": False, "extd": False, "data": list(bytes.fromhex("DB24030EA071855A"))}]
    wican.send(0, "rx", {"type": "rx", "frame": frames}, retained=True)
    wican.send(1, "rx", {"type": "tx", "frame": frames})
    wican.send(2, "rx", {"type": "rx", "ts": 59_990, "frame": frames})
    [sample] = wican.samples
    assert (sample.voltage_v, sample.current_a) == pytest.approx((358.7, 124.3))


@pytest.mark.parametrize(("currents_a", "counted_ah"), [((20, 20, 20), 20 * 1200 / 3600), ((-80, 0, -40), 0)])
def test_reports_ten_minutes_apart_are_counted_only_if_they_agree(currents_a, counted_ah):
    emulator = Listener("battery-emulator")
    for k, current_a in enumerate(currents_a):
        body = {"battery_voltage": 370, "battery_current": current_a, "temperature_min": 10, "temperature_max": 14}
        emulator.send(600 * k, "rx", body)
    emulator.wait(1800)
    assert emulator.counted_ah == pytest.approx(counted_ah)
    assert {sample.battery_temp_c for sample in emulator.samples} == {12}
    assert len(emulator.reasons) == 1  # Before its rate was known.


def test_mapping_in_the_docs_reads_esphome(request, tmp_path):
    page = (request.config.rootpath / "docs/reference/mappings.md").read_text()
    (path := tmp_path / "esphome.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    esphome = Listener(path)
    for time_s, current in ((0, "2.50"), (60, "nan"), (120, "-1.00")):
        esphome.send(time_s, "voltage/state", "53.10")
        esphome.send(time_s + 20, "current/state", current)
    esphome.wait(150)
    assert [(s.time_s, s.voltage_v, s.current_a) for s in esphome.samples] == [(20, 53.1, -2.5), (140, 53.1, 1)]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('[[inputs]]\ntopic = "a"\nvalue = "voltage_v"', "no input gives current_a"),
        ('[[inputs]]\ntopic = "a/#"\nvalue = "voltage_v"', "line 2: this is not a topic"),
        ('[[inputs]]\ntopic = "a"\nkeys = { voltage_v = 3 }', "line 3: voltage_v must be a key"),
        ('[[inputs]]\ntopic = "{topic}"\nframes = true', "needs its topic"),
        ('[[inputs]]\ntopic = "a"\nframes = true\n[displayed]\nSOC = [1]', "line 5: SOC must be a list of profiles"),
        ("version = 2", "newer"),
    ],
)
def test_bad_mapping_is_refused_with_its_line(tmp_path, text, complaint):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_gateway(str(path)).at(None)


def test_brackets_in_a_string_are_text():
    assert parse(rb'{"note": "[[[[[[\"{{{{", "a": [[1]]}')["a"] == [[1]]
    with pytest.raises(BadPayloadError, match="nested"):
        parse(b'{"a": "]]]]", "b": [[[[1]]]]}')


NAMES = ("HV_V", "HV_A", "SOC_D", "battery_voltage", "battery_current", "temperature_min", "frame", "id", "data", "dlc")
DOCUMENTS = st.recursive(
    st.none() | st.floats() | st.integers() | st.sampled_from([0x112, 370, "no", "1e999"]),
    lambda inner: st.lists(inner, max_size=8) | st.dictionaries(st.sampled_from(NAMES), inner),
    max_leaves=12,
)
PAYLOADS = st.binary(max_size=30) | DOCUMENTS.map(lambda document: json.dumps(document).encode())


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    st.sampled_from(list(shipped_gateways())),
    st.lists(st.tuples(st.integers(0, 5), PAYLOADS, st.floats(0, 2000), st.booleans()), max_size=8),
)
def test_any_messages_give_readings_in_order_or_a_clear_refusal(name, messages):
    listener, time_s = Listener(name), 0.0
    for k, payload, step_s, retained in messages:
        listener.wait(time_s := time_s + step_s)
        with contextlib.suppress(BadPayloadError):
            source = listener.gateway.inputs[k % len(listener.gateway.inputs)]
            listener.items += listener.feed.take(source, payload, time_s, retained=retained)
    times_s = [sample.time_s for sample in listener.samples]
    assert times_s == sorted(times_s)
