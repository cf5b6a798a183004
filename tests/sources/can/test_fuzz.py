"""Real replies, damaged as adapters and buses damage them, give their true values or nothing."""

from contextlib import suppress

from can import Message
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import InputError
from streamer.sources.can.decoder import FrameDecoder
from streamer.sources.can.replies import Replies
from streamer.sources.live.elm327 import MAX_ANSWER_BYTES, Adapter, parse_frames
from streamer.vehicles.profile import MAX_REPLY_BYTES, load_profile

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
IONIQ_5, OBD2 = load_profile("hyundai-ioniq-5-73kwh"), load_profile("obd2")
LINES = ["7EC103E620101EFFBE7", "7EC21EF310000000000", "7EC22019119B000FEFF", "7EC2300FF00FF0025AB"]
WORDS = ["NO DATA", "BUFFER FULL", "STOPPED", "CAN ERROR", "<DATA ERROR", "?", "SEARCHING...", "7EC037F2278", ""]


def harmed(line):
    """Whole, cut, run into another line, doubled, or behind a word."""
    cut = st.integers(0, len(line) - 1).map(lambda end: line[:end])
    joined = st.tuples(cut, st.sampled_from(LINES)).map("".join)
    return st.just(line) | cut | joined | st.sampled_from([line, *WORDS]).map(lambda before: f"{before}\r{line}")


@seeded
@given(st.tuples(*map(harmed, LINES * 2)))
def test_damaged_answer_gives_no_wrong_value(lines):
    decoder = FrameDecoder(IONIQ_5)
    readings = filter(None, (decoder.feed(0.0, frame) for frame in parse_frames("\r".join(lines), False)))
    values = {(r.sample.voltage_v, r.sample.current_a, r.sample.battery_temp_c, r.reference_soc_pct) for r in readings}
    assert values <= {(657.6, -40.1, 0.0, 24.5)}


FRAMES = st.tuples(
    st.sampled_from(
        [b"", b"\x03\x41\x5b", b"\x10\x08\x41\x9a\x0e", b"\x1f\xff\x41\x9a", b"\x10\x00", b"\x21", b"\x22"]
    ),
    st.binary(max_size=8) | st.binary(min_size=60, max_size=60),
).map(b"".join)


@seeded
@given(st.lists(st.tuples(st.floats(0, 2), FRAMES), max_size=30))
def test_any_frames_leave_a_bounded_reply(frames):
    replies, now_s = Replies(), 0.0
    for step_s, data in frames:
        reply = replies.add(now_s := now_s + step_s, data)
        assert max(len(reply or b""), len(replies.partial or b"")) <= MAX_REPLY_BYTES


@seeded
@given(st.lists(st.tuples(st.sampled_from([0x7E8, 0x7EA, 0x18DAF101, 0x7DF]), FRAMES), max_size=30))
def test_any_frames_from_any_ecu_give_possible_values(frames):
    decoder = FrameDecoder(OBD2)
    messages = (Message(arbitration_id=can_id, is_extended_id=can_id > 0x7FF, data=data) for can_id, data in frames)
    readings = list(filter(None, (decoder.feed(0.0, message) for message in messages)))
    assert all(0 < each.sample.voltage_v <= 1500 and abs(each.sample.current_a) <= 3000 for each in readings)
    assert decoder.why_nothing()


class Babbler:
    """A port that gives these answers, and then none."""

    def __init__(self, answers):
        self.answers, self.writes = iter(answers), 0

    def reset_input_buffer(self):
        pass

    def write(self, _):
        self.writes += 1

    def read(self, _):
        return b""

    def read_until(self, _, most):
        return next(self.answers, b"")[:most]


ANSWERS = st.sampled_from([b"OK>", b"?>", b"ELM327>", b"12.4V>", b"9" * 400 + b".0>", b"7" * 2 * MAX_ANSWER_BYTES])


@seeded
@given(st.integers(0, 7), st.lists(ANSWERS | st.binary(max_size=20).map(lambda data: data + b">"), max_size=20))
def test_any_answers_give_a_result_or_one_error_after_few_commands(sound, answers):
    port, supply_v = Babbler([b"ELM327>", *[b"OK>"] * 6][:sound] + answers), None
    with suppress(ConnectionError, InputError):
        adapter = Adapter(port, 500_000)
        supply_v = adapter.supply_v()
        adapter.address(IONIQ_5.requests[0].ecu)
    assert (port.writes < 30, 0 <= (supply_v or 0) < 100) == (True, True)
