import itertools
import time
from contextlib import closing
from dataclasses import replace

import can
import pytest
from elm import Elm

from streamer import Sample
from streamer.records.reading import Reading
from streamer.sources.can.decoder import FrameDecoder
from streamer.sources.live import polling
from streamer.sources.live.bus import read_bus
from streamer.sources.live.elm327 import read_elm327
from streamer.sources.live.emulator import Emulator
from streamer.sources.live.schedule import Schedule
from streamer.sources.live.transport import Transport
from streamer.vehicles.profile import Ecu, load_profile

I3 = load_profile("bmw-i3-60ah")


@pytest.fixture
def buses(request):
    with can.Bus(request.node.name, "virtual") as ours, can.Bus(request.node.name, "virtual") as car:
        yield ours, car


def heard(bus):
    return [f"{m.arbitration_id:X} {m.data.hex(' ').upper()}" for m in iter(lambda: bus.recv(0), None)]


def reply(text):
    return can.Message(arbitration_id=0x607, data=bytes.fromhex(text), is_extended_id=False)


def test_i3_exchange_waits_through_pending_and_sends_flow_control(buses, monkeypatch):
    monkeypatch.setattr(polling, "REPLY_TIMEOUT_S", 0.0)
    monkeypatch.setattr(polling, "PENDING_TIMEOUT_S", 60.0)
    poller = polling.Poller(buses[0], Schedule(I3.requests[2:4]))
    poller.tick(0.0)
    for text in ("F1 03 7F 22 78", "F1 05 62 DD 68 8C 07", "F1 10 07 62 DD 69 00 00", "F1 21 30 5F"):
        poller.receive(reply(text))
        poller.tick(0.0)
    assert heard(buses[1]) == ["6F1 07 03 22 DD 69", "6F1 07 30 00 00", "6F1 07 03 22 DD C4"]


def test_refused_and_unanswered_requests_do_not_hold_up_the_next(buses, monkeypatch, caplog):
    poller = polling.Poller(buses[0], Schedule(I3.requests))
    poller.tick(0.0)
    poller.receive(reply("F1 03 7F 22 31"))
    monkeypatch.setattr(polling, "REPLY_TIMEOUT_S", 0.0)
    poller.tick(0.0)
    poller.tick(0.0)
    assert [text[-5:] for text in heard(buses[1])] == ["DD C0", "DD 68", "DD 69"]
    assert "refuses request 22 DD C0 with code 31" in caplog.text


def asked_at(schedule, current_a, seconds):
    times_s = []
    for now_s in seconds:
        if schedule.next(now_s):
            times_s.append(now_s)
            if current_a is not None:
                schedule.saw(now_s, Reading(Sample(now_s, 370.0, current_a)))
    return times_s


@pytest.mark.parametrize(
    ("current_a", "last_s"),
    [(-2.0, 300), (0.5, 300), (None, 30), (8.0, 3599), (1.1, 3599)],
    ids=["parked", "sensor offset", "asleep", "charging", "charging slowly"],
)
def test_polling_stops_when_the_car_rests(current_a, last_s):
    assert asked_at(Schedule(I3.requests), current_a, range(3600))[-1] == last_s


def test_resting_car_is_tried_again_only_if_asked_and_polled_once_in_use():
    schedule = Schedule(I3.requests, again_s=600)
    assert [t for t in asked_at(schedule, 0.0, range(1000)) if t > 300] == [901, 902, 903, 904]
    assert asked_at(schedule, -20.0, range(1000, 2000)) == list(range(1501, 2000))


def test_listening_sends_nothing_and_names_the_ids_of_another_car(buses, request, caplog):
    clock = itertools.count(step=0.5).__next__
    with closing(read_bus(f"virtual:{request.node.name}", FrameDecoder(I3), None, clock)) as readings:
        for _ in range(12):
            buses[1].send(can.Message(arbitration_id=0x1DB, data=bytes(8), is_extended_id=False))
            assert next(readings) is None
    assert heard(buses[1]) == []
    assert "The ids seen are: 1DB" in caplog.text


def test_polling_resumes_when_a_sleeping_bus_wakes(buses, request):
    schedule, clock = Schedule(I3.requests), itertools.count(step=20.0).__next__
    with closing(read_bus(f"virtual:{request.node.name}", FrameDecoder(I3), schedule, clock)) as readings:
        while not schedule.resting or heard(buses[1]):
            next(readings)
        for _ in range(8):
            next(readings)
        assert heard(buses[1]) == []
        buses[1].send(can.Message(arbitration_id=0x130, data=bytes(5), is_extended_id=False))
        next(readings)
        assert heard(buses[1])


def test_independent_elm327_emulator_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    profile = load_profile("obd2")
    adapter = Elm(batch_mode=True)
    port = adapter.get_pty()  # Before its thread starts, which would otherwise race us to open it.
    with adapter:
        adapter.ObdMessage["battery"] = {
            "PACK": {
                "Request": "^019A",
                "Descr": "",
                "Header": "7E0",
                "Response": "<pos_answer>0E 00 55 E0 04 00</pos_answer>",
            },
            "AMBIANT_AIR_TEMP": {
                "Request": "^0146",
                "Descr": "",
                "Header": "7E0",
                "Response": "<pos_answer>32</pos_answer>",
            },
        }
        adapter.set_sorted_obd_msg("battery")
        start_s = time.monotonic()
        reader = read_elm327(port, FrameDecoder(profile), Schedule(profile.requests), time.monotonic)
        with closing(reader):
            patient = itertools.takewhile(lambda _: time.monotonic() < start_s + 30, reader)
            _, second = itertools.islice(filter(None, patient), 2)
    assert (second.sample.voltage_v, second.sample.current_a, second.sample.ambient_temp_c) == (343.5, -102.4, 10.0)


def test_current_is_always_asked_straight_after_voltage():
    schedule = Schedule(I3.requests)
    asked = [request.payload.hex() for k in range(400) if (request := schedule.next(0.07 * k))]
    before_current = [one for one, other in itertools.pairwise(asked) if other == "22dd69"]
    assert (set(before_current), len(before_current) > 50) == ({"22dd68"}, True)


def test_noise_about_zero_is_no_charge():
    schedule = Schedule(I3.requests)
    asked = [now_s for now_s in range(1000) if asked_at(schedule, (-1.5, 1.5)[now_s % 2], [now_s])]
    assert asked[-1] == 300


def test_car_that_seems_on_gets_ever_longer_pauses_to_fall_asleep_in():
    schedule, asked = Schedule(I3.requests), []
    for now_s in range(4 * 3600):
        schedule.seems_on(now_s)
        asked += asked_at(schedule, -1.0, [now_s])
    pauses_s = [pause_s for one, other in itertools.pairwise(asked) if (pause_s := other - one) > 1]
    assert pauses_s[1:] == sorted(pauses_s[1:])
    assert (pauses_s[0] <= 20, pauses_s[-1] > 600) == (True, True)


def test_resting_car_is_looked_at_while_its_bus_stays_busy(buses, request, monkeypatch):
    monkeypatch.setattr(polling, "REPLY_TIMEOUT_S", 0.0)
    schedule, clock, looks = Schedule(I3.requests), itertools.count(step=2.0).__next__, 0
    with closing(read_bus(f"virtual:{request.node.name}", FrameDecoder(I3), schedule, clock)) as readings:
        for _ in range(40):
            buses[1].send(can.Message(arbitration_id=0x130, data=bytes(5), is_extended_id=False))
            next(readings)
            looks += bool(heard(buses[1])) and schedule.resting
    assert looks > 0


@pytest.mark.parametrize(
    ("ecu", "to_all"),
    [(Ecu(0x7E2, 0x7EA), 0x7DF), (Ecu(0x18DA01F1, 0x18DAF101), 0x18DB33F1), (Ecu(0x7E0, 0x7E8), None)],
    ids=["7EA", "29 bits", "only when addressed"],
)
def test_obd2_finds_the_ecu_that_answers(buses, request, ecu, to_all):
    profile, car = load_profile("obd2"), Transport(buses[1], ecu, as_ecu=True)
    answers = {b"\x01\x9a": "41 9A 0E 00 55 E0 04 00", b"\x01\x46": "41 46 32"}
    end_s = time.monotonic() + 20
    reader = read_bus(f"virtual:{request.node.name}", FrameDecoder(profile), Schedule(profile.requests), time.monotonic)
    with closing(reader):
        while not ((reading := next(reader)) and reading.sample.ambient_temp_c):
            assert time.monotonic() < end_s, "no ECU was found"
            car.proceed()
            if (message := buses[1].recv(0)) is not None:
                if message.arbitration_id == to_all and message.data[0] < 8:  # Flow control may not be sent to all.
                    message.arbitration_id = ecu.tx
                if (asked := car.receive(message)) and bytes(asked) in answers:
                    car.send(bytes.fromhex(answers[bytes(asked)]))
    assert replace(reading.sample, time_s=0) == Sample(0, 343.5, -102.4, None, 10)


def test_emulated_obd2_car_answers_a_request_to_all(buses):
    profile = load_profile("obd2")
    buses[0].send(can.Message(arbitration_id=0x7DF, data=b"\x02\x01\x46", is_extended_id=False))
    trip = (Reading(Sample(time_s, 350.0, -5.0, None, 10.0)) for time_s in (0.0, 0.2))
    Emulator(buses[1], profile).play(trip, 1.0)
    assert heard(buses[0]) == ["7E8 03 41 46 32 00 00 00 00"]
