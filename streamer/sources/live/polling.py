"""Ask the car, one request at a time. The replies' values are the decoder's to read."""

import logging
import time

import can

from streamer.sources.live.schedule import Schedule
from streamer.sources.live.transport import Transport
from streamer.vehicles.profile import Request

log = logging.getLogger(__name__)

NEGATIVE, PENDING = 0x7F, 0x78
# Real replies take up to 120 ms. After "response pending", UDS allows 5 s; an ECU may not stall us for ever with it.
REPLY_TIMEOUT_S, PENDING_TIMEOUT_S, MAX_WAIT_S = 0.5, 5.0, 10.0


class Poller:
    """Call `tick` often, and give `receive` every frame."""

    def __init__(self, bus: can.BusABC, schedule: Schedule) -> None:
        self._bus, self._schedule = bus, schedule
        self._asked: tuple[Request, Transport] | None = None
        self._asked_s = self._deadline_s = 0.0
        self._refused: set[Request] = set()

    @property
    def waiting(self) -> bool:
        """Whether a request is open."""
        return self._asked is not None

    def tick(self, now_s: float) -> None:
        """Send the next request, unless one is still open."""
        if self._asked and time.monotonic() < self._deadline_s:
            return
        self._asked = None
        if request := self._schedule.next(now_s):
            self._asked = request, Transport(self._bus, request.ecu)
            self._asked_s = time.monotonic()
            self._deadline_s = self._asked_s + REPLY_TIMEOUT_S
            self._asked[1].send(request.payload)

    def receive(self, message: can.Message) -> None:
        if not self._asked:
            return
        request, transport = self._asked
        reply = transport.receive(message) or bytearray()
        if reply.startswith(request.echo):
            self._asked = None
        elif reply[:2] == bytes([NEGATIVE, request.payload[0]]) and len(reply) > 2:
            if reply[2] == PENDING:
                self._deadline_s = min(time.monotonic() + PENDING_TIMEOUT_S, self._asked_s + MAX_WAIT_S)
                return
            if request not in self._refused:
                log.warning("The car refuses request %s with code %02X.", request.payload.hex(" ").upper(), reply[2])
            self._refused.add(request)
            self._asked = None
