"""Act as the car: broadcast a trip's values, and answer requests for them."""

import time
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import asdict

import can

from streamer.estimation.errors import InputError
from streamer.records.reading import Reading
from streamer.sources.can.broadcasts import Broadcast, load_broadcasts
from streamer.sources.can.fields import Field, crc8, reply_field
from streamer.sources.live.polling import NEGATIVE
from streamer.sources.live.transport import SEND_TIMEOUT_S, Transport
from streamer.vehicles.profile import Ecu, Profile

DEFAULT_PERIOD_S = 0.1
# Long enough to hear a car that is awake.
LISTEN_S = 0.5
OUT_OF_RANGE = 0x31
# Across a longer gap in the trip the car is asleep.
MAX_HELD_S = 30.0


def refuse_busy_bus(bus: can.BusABC, profile: Profile) -> None:
    """A tester's requests are expected. Anything else may be a real car, which must not hear our made-up values."""
    requests = {way.tx for request in profile.requests for way in request.ecu.ways}
    end_s = time.monotonic() + LISTEN_S
    while (left_s := end_s - time.monotonic()) > 0:
        if (message := bus.recv(left_s)) is not None and message.arbitration_id not in requests:
            raise InputError(
                f"something else sends on this bus (id {message.arbitration_id:03X}), and it may be a car. "
                "Emulate on a bus of its own, such as vcan0."
            )


class Emulator:
    def __init__(self, bus: can.BusABC, profile: Profile, *, broadcast: bool = True) -> None:
        self._bus, self._profile = bus, profile
        self._due_s = dict.fromkeys(load_broadcasts(profile) if broadcast else (), 0.0)
        self._transports = {request.ecu: Transport(bus, request.ecu, as_ecu=True) for request in profile.requests}

    def play(self, readings: Iterable[Reading], speed: float) -> None:
        """Hold each reading until the next is due. Its time must count from 0."""
        start_s, held = time.monotonic(), None
        for reading in readings:
            while held and (now_s := (time.monotonic() - start_s) * speed) < reading.sample.time_s:
                awake = now_s - held.sample.time_s < MAX_HELD_S
                if awake:
                    self._broadcast(now_s, held)
                next_s = min(
                    [reading.sample.time_s, now_s + DEFAULT_PERIOD_S, *(self._due_s.values() if awake else ())]
                )
                message = self._bus.recv(max(next_s - now_s, 0.0) / speed)
                if awake:
                    self._answer(message, held)
            held = reading

    def _broadcast(self, now_s: float, reading: Reading) -> None:
        # The slow frames first, so that the first sample has its temperature.
        for frame, due_s in sorted(self._due_s.items(), key=lambda item: -(item[0].period_s or 0.0)):
            if due_s <= now_s:
                self._due_s[frame] = max(due_s + (frame.period_s or DEFAULT_PERIOD_S), now_s)
                if (message := encode(frame, reading)) is not None:
                    self._bus.send(message, SEND_TIMEOUT_S)

    def _answer(self, message: can.Message | None, reading: Reading) -> None:
        for ecu, transport in self._transports.items():
            transport.proceed()
            if message is None or not (asked := transport.receive(_as_heard_by(ecu, message))):
                continue
            reply = None
            for request in self._profile.requests:
                if (request.ecu, request.payload) == (ecu, bytes(asked)):
                    fields = [reply_field(value, len(request.echo)) for value in request.values]
                    reply = _filled(request.echo.ljust(max(f.end for f in fields), b"\0"), fields, reading)
            transport.send(bytes(reply or [NEGATIVE, asked[0], OUT_OF_RANGE]))


def _as_heard_by(ecu: Ecu, message: can.Message) -> can.Message:
    """An ECU of standard OBD-II takes a request to all as one to itself."""
    if any(way.tx == message.arbitration_id for way in ecu.ways):
        message = copy(message)
        message.arbitration_id = ecu.tx
    return message


def encode(frame: Broadcast, reading: Reading) -> can.Message | None:
    """The frame that holds a reading's values; None if the reading has none of them."""
    data = _filled(bytes(frame.length), frame.fields, reading)
    if data is None:
        return None
    if frame.crc8:
        data[-1] = crc8(data[:-1], frame.crc8)
    return can.Message(arbitration_id=frame.can_id, is_extended_id=frame.extended, data=data, is_fd=len(data) > 8)


def _filled(blank: bytes, fields: Sequence[Field], reading: Reading) -> bytearray | None:
    values, data = asdict(reading.sample) | {"soc_pct": reading.reference_soc_pct}, bytearray(blank)
    for each in fields:
        if not each.write(data, values[each.quantity]):
            each.bits.write(data, each.bits.mask >> each.signed)  # The highest value, which is seldom a possible one.
    return data if any(values[each.quantity] is not None for each in fields) else None
