import re
import struct
from dataclasses import replace

import cantools
import pytest
import yaml
from can import Message
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import InputError, Sample
from streamer.records.reading import Reading
from streamer.sources.can.decoder import FrameDecoder
from streamer.sources.live.elm327 import parse_frames
from streamer.sources.live.emulator import encode
from streamer.vehicles.profile import Signal, load_profile, shipped_profiles

I3, LEAF, KONA, TESLA = "bmw-i3-60ah", "nissan-leaf-24kwh", "hyundai-kia-64kwh", "tesla-model-3"
I3_POLLED = ("607 F1 05 62 DD 68 8C 07", "607 F1 10 07 62 DD 69 00 00", "607 F1 21 30 5F")
DECODERS = {name: FrameDecoder(load_profile(name)) for name in shipped_profiles()}


def frame(text, **flags):
    can_id, data = text.split(" ", 1)
    return Message(arbitration_id=int(can_id, 16), data=bytes.fromhex(data), is_extended_id=False, **flags)


def decode(profile, *texts, step_s=0.01):
    decoder = FrameDecoder(load_profile(profile) if isinstance(profile, str) else profile)
    readings = [r for k, text in enumerate(texts) if (r := decoder.feed(k * step_s, frame(text)))]
    return [
        (r.sample.voltage_v, r.sample.current_a, r.sample.battery_temp_c, r.sample.ambient_temp_c, r.reference_soc_pct)
        for r in readings
    ]


@pytest.mark.parametrize(
    ("profile", "texts", "values"),
    [
        (I3, ("1FA 41 65 45 70 4D 4D 4B 4D", "2CA 7C 81", "112 DB 24 03 0E A0 71 85 5A"), (358.7, 124.3, 27, 22, 41.6)),
        (
            I3,
            ("607 F1 03 7F 22 78", "607 F1 06 62 DD C4 10 40 01", "660 F1 05 62 D1 12 7C 81", *I3_POLLED),
            (358.47, 123.83, None, 22, 41.6),
        ),
        (
            LEAF,
            (
                "55B E9 C0 00 00 E1 40 12 14",
                "5C0 40 50 56 00 3C 00 00 02",
                "54C A2 91 00 00 00 00 76 00",
                "1DB 88 60 B7 EA 00 C4 33 4D",
            ),
            (367.5, -478.5, 3, 19, 93.5),
        ),
        (
            TESLA,
            ("292 6F 46 89 E7 9C 0A 03 00", "332 10 01 73 73 00 00", "132 BD 90 CC FF BD 26 FF 0F"),
            (370.53, -5.2, 17.5, None, 62.3),
        ),
        (
            KONA,
            ("7EC 10 13 62 01 01 FF F7 E7", "7EC 21 FF 19 00 00 00 00 83", "7EC 22 F9 2A 0D 6F 22 1F 00"),
            (343.9, 175.0, 34, None, 12.5),
        ),
        (
            "obd2",
            ("7E8 03 41 46 32", "7E8 10 08 41 9A 0E 00 55 E0", "7E8 21 04 00 CC CC CC CC CC"),
            (343.5, -102.4, None, 10, None),
        ),
    ],
)
def test_real_bytes_give_their_values_in_our_sign(profile, texts, values):
    assert decode(profile, *texts) == [values]


@pytest.mark.parametrize(
    ("profile", "texts"),
    [
        pytest.param(I3, ["112 FF FF FF FF FF 7F F5 FF"], id="wake-up"),
        pytest.param(I3, ["112 DB 24 03 0E"], id="short"),
        pytest.param(LEAF, ["1DB 7F E0 FF C6 00 00 00 DE"], id="invalid markers"),
        pytest.param(LEAF, ["1DB 88 60 B7 EB 00 C4 33 4D"], id="wrong checksum"),
        pytest.param(I3, ["607 F1 05 62 DD 68 FF FF", *I3_POLLED[1:]], id="polled marker"),
        pytest.param(I3, ["607 F1 05 62 DD 66 8C 07", *I3_POLLED[1:]], id="another identifier"),
        pytest.param(I3, [*I3_POLLED[:2], "607 F1 22 30 5F"], id="frame out of turn"),
        pytest.param(I3, [*I3_POLLED[:2], "607 F1 03 7F 22 78", I3_POLLED[2]], id="spliced"),
        pytest.param(I3, [*I3_POLLED[:2], "607 F1 21 30"], id="cut short"),
        pytest.param("obd2", ["7E8 10 08 41 9A 02 00 55 E0", "7E8 21 04 00 CC CC CC CC CC"], id="current unsupported"),
    ],
)
def test_no_sample_comes_of(profile, texts):
    assert decode(profile, *texts) == []


@pytest.mark.parametrize("flag", ["is_error_frame", "is_remote_frame"])
def test_error_and_remote_frames_give_no_sample(flag):
    assert FrameDecoder(load_profile(I3)).feed(0.0, frame("112 DB 24 03 0E A0 71 85 5A", **{flag: True})) is None


def test_old_values_are_not_used():
    assert decode(I3, I3_POLLED[0], *["000 00"] * 5, *I3_POLLED[1:], step_s=0.5) == []
    assert decode(I3, "1FA 41 65 45 70 4D 4D 4B 4D", "112 DB 24 03 0E A0 71 85 5A", step_s=200)[0][2] is None


def test_real_i3_replies_give_their_recorded_current(data_dir):
    text = "".join(path.read_text() for path in (data_dir / "can/obd_replies/bmw_i3").glob("*DD69.yaml"))
    cases = re.findall(r"I3_HVBAT_C: (\S+)\n  response: \|-\n    607(\w+)\n    607(\w+)\n(?! )", text)
    assert len(cases) > 20
    for current_a, first, second in cases:
        assert decode(I3, I3_POLLED[0], f"607 {first}", f"607 {second}")[0][1] == pytest.approx(float(current_a))


def last_of(profile, answer):
    decoder = FrameDecoder(load_profile(profile))
    return [reading for message in parse_frames(answer, False) if (reading := decoder.feed(0.0, message))][-1]


@pytest.mark.parametrize(("car", "count"), [("ioniq_5", 414), ("kona", 166)])
def test_every_real_hyundai_reply_is_used_and_only_placeholders_are_unknown(data_dir, car, count):
    paths = (data_dir / "can/obd_replies" / car).glob("*220101.yaml")
    files = (yaml.load(path.read_text(), yaml.CSafeLoader) for path in paths)
    answers = [case["response"] for file in files for case in file["test_cases"]]
    assert len(answers) == count
    for answer in answers:
        lines = answer.replace(" ", "")
        first, second = (bytes.fromhex(re.findall(rf"(?m)^7EC2{k}(\w{{14}})$", lines)[-1]) for k in (1, 2))
        amps, volts, degrees = struct.unpack(">hHb", second[:5])
        reading = last_of("hyundai-ioniq-5-73kwh", answer)
        assert (reading.sample.voltage_v, reading.sample.current_a) == (volts / 10, -amps / 10)
        known = (first[1] / 2, degrees) if first[1] else (None, None)
        assert (reading.reference_soc_pct, reading.sample.battery_temp_c) == known


@pytest.mark.parametrize(
    ("second", "third", "values"),
    [
        pytest.param("EF 00 00 00 00 00 00", "00 00 1D 99 00 00 00", [(757.7, 0, None, None, None)], id="placeholder"),
        pytest.param("EF 31 00 00 00 00 00", "01 91 19 B0 00 FE FF", [(657.6, -40.1, 0, None, 24.5)], id="freezing"),
        pytest.param("EF 00 00 00 00 00 00", "01 91 19 B0 14 13 13", [(657.6, -40.1, 20, None, 0)], id="empty"),
        pytest.param("EF 31 00 00 00 00", "01 91 19 B0 14 13 13", [], id="a byte is lost before ours"),
    ],
)
def test_start_of_a_long_reply(second, third, values):
    frames = ("7EC 10 3E 62 01 01 EF FB E7", f"7EC 21 {second}", f"7EC 22 {third}", "7EC 23 13 13 13 13 13 00 25")
    assert decode("hyundai-ioniq-5-73kwh", *frames) == values


def test_obd2_takes_each_quantity_from_the_first_ecu_that_knows_it():
    def pack(can_id, volts):
        return f"{can_id} 10 08 41 9A 0E 00 {volts}", f"{can_id} 21 04 00 CC CC CC CC CC"

    interleaved = [text for pair in zip(pack("7EA", "55 E0"), pack("7EC", "0C 00"), strict=True) for text in pair]
    soc = ("7E8 03 41 5B 00", "7EC 03 41 5B 33", "7E8 03 41 5B 00")
    assert decode("obd2", *soc, *interleaved * 2) == [(343.5, -102.4, None, None, 20)] * 2


@pytest.mark.parametrize("name", [I3, LEAF, KONA, TESLA])
def test_emulated_frames_read_the_same_by_us_and_by_cantools(name):
    profile, reading = load_profile(name), Reading(Sample(0.0, 371.5, -42.5, -3.0, 7.5), 61.5)
    decoder, database, theirs, ours = FrameDecoder(profile), cantools.database.load_file(profile.dbc), {}, None
    for broadcast in [*decoder.broadcasts.values()] * 2:
        message = encode(broadcast, reading)
        theirs |= database.decode_message(message.arbitration_id, message.data)
        ours = decoder.feed(0.0, message) or ours
    assert (ours.sample.voltage_v, ours.sample.current_a, ours.sample.battery_temp_c) == (371.5, -42.5, -3.0)
    for signal in profile.signals:
        value = ours.reference_soc_pct if signal.quantity == "soc_pct" else getattr(ours.sample, signal.quantity)
        assert value == pytest.approx(-theirs[signal.name] if signal.invert else theirs[signal.name])


def test_community_dbc_files_load_leniently_or_name_their_bad_line(data_dir):
    folder = data_dir / "can/third_party_dbc"
    for path in sorted(folder.glob("*.dbc")):
        cause = r"pcan\.dbc, line \d+: not valid DBC" if path.name == "pcan.dbc" else "no signal called Nothing"
        with pytest.raises(InputError, match=cause):
            FrameDecoder(replace(load_profile(I3), dbc=path, signals=(Signal("voltage_v", "Nothing"),)))
    signals = (Signal("voltage_v", "BattVoltage132"), Signal("current_a", "SmoothBattCurrent132", invert=True))
    theirs = replace(load_profile(TESLA), dbc=folder / "Model3CAN.dbc", signals=signals)
    assert decode(theirs, "132 BD 90 CC FF BD 26 FF 0F")[0][:2] == (370.53, -5.2)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    st.sampled_from(sorted(DECODERS)),
    st.lists(
        st.tuples(
            st.integers(0, 9), st.sampled_from([b"", b"\xf1", b"\xf1\x10", b"\x10", b"\x21"]), st.binary(max_size=9)
        )
    ),
)
def test_no_frame_crashes_the_decoder_or_gives_an_impossible_sample(name, frames):
    decoder = DECODERS[name]
    for index, start, rest in frames:
        can_id = decoder.filters[index % len(decoder.filters)]["can_id"]
        if reading := decoder.feed(0.0, Message(arbitration_id=can_id, data=start + rest, is_extended_id=False)):
            assert 0 < reading.sample.voltage_v <= 1500
            assert abs(reading.sample.current_a) <= 3000


@settings(derandomize=True, deadline=None, database=None)
@given(st.text("0127EFa \r\n>?:\0NODT\u0663") | st.text(), st.booleans())
def test_no_adapter_answer_crashes_its_parser(answer, extended):
    assert all(2 <= len(message.data) <= 8 for message in parse_frames(answer, extended))
