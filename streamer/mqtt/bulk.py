"""paho's client, for thousands of messages a second. It overrides private methods, hence the pin on paho.

paho keeps the connection: TLS, the login, subscriptions and the keep-alive. PUBLISH and PUBACK pass it by, since it
takes many times as long over each, and makes a system call for every part of one.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from io import BytesIO
from typing import Any

import paho.mqtt.client as paho

# Larger than a TLS record, so that no bytes are left where select cannot see them.
READ_BYTES = 1 << 16
# A packet's first byte: its kind, and the flags of a PUBLISH.
PUBLISH, PUBACK, DUPLICATE, QOS_1, RETAIN = 0x30, 0x40, 0x08, 0x02, 0x01
# In a length, this bit says that another byte follows, up to four in all. Reason codes from it up are failures.
MORE, MAX_LENGTH_BYTES, FIRST_FAILURE = 0x80, 4, 0x80


class BulkClient(paho.Client):
    """For a loop of the caller's own, which calls `read` and `flush`.

    `on_bulk_message` gets the topic, the payload, the retain flag, and the id to acknowledge, or 0 with QoS 0.
    `on_bulk_answer` gets an id that `send` gave, and whether the broker denied that message.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.on_bulk_message: Callable[[str, bytes, bool, int], None] = lambda *_: None
        self.on_bulk_answer: Callable[[int, bool], None] = lambda *_: None
        self.unwritten, self._unread = bytearray(), bytearray()
        self._for_paho, self._awaited_bytes = BytesIO(), 0
        self._unanswered: dict[int, bytes] = {}
        super().__init__(*arguments, **options)
        self._no_properties = b"\0" if self.protocol == paho.MQTTv5 else b""

    def send(self, topic: str, text: str, qos: int, *, retain: bool) -> int:
        """Queue a message with QoS 0 or 1, and return its id."""
        name, mid = topic.encode(), 0
        while qos and (not mid or mid in self._unanswered):
            mid = self._mid_generate()
        body = b"".join((len(name).to_bytes(2), name, mid.to_bytes(2 * qos), self._no_properties, text.encode()))
        packet = _head(PUBLISH | qos * QOS_1 | retain * RETAIN, len(body)) + body
        self.unwritten += packet
        if qos:
            self._unanswered[mid] = packet
        return mid

    def send_again(self) -> None:
        """On a new connection, repeat the messages that have no answer, in their order."""
        for packet in self._unanswered.values():
            self.unwritten += bytes([packet[0] | DUPLICATE]) + packet[1:]

    def acknowledge(self, mids: Iterable[int]) -> None:
        self.unwritten += b"".join([(PUBACK << 24 | 2 << 16 | mid).to_bytes(4) for mid in mids])

    def read(self) -> int:
        """Handle the packets that one read completes, and return its size."""
        try:
            received = super()._sock_recv(READ_BYTES)
        except BlockingIOError:
            return 0
        except OSError:
            received = b""
        self._unread += received
        self._last_bytes_received = self._last_msg_in = time.monotonic()  # For the keep-alive, in paho 2.2 and 2.1.
        try:
            if not received:
                self._hand_over(b"")
            elif len(self._unread) >= self._awaited_bytes:
                self._handle(bytes(self._unread))
        except _MalformedError:
            self._hand_over(b"")
        return len(received)

    def flush(self) -> None:
        try:
            while self.unwritten:
                del self.unwritten[: super()._sock_send(bytes(self.unwritten[:READ_BYTES]))]
                self._last_msg_out = time.monotonic()  # Otherwise a ping would go, and wait behind all the rest.
        except BlockingIOError:
            pass
        except OSError:
            self.unwritten.clear()  # The next read finds the connection lost.

    def _handle(self, data: bytes) -> None:
        start, connection, self._awaited_bytes = 0, self.socket(), 0
        while start < len(data) and (span := _span(data, start + 1)):
            kind, (at, end) = data[start], span
            if end > len(data):
                self._awaited_bytes = end - start
                break
            if kind & ~(DUPLICATE | QOS_1 | RETAIN) == PUBLISH:
                self._message(kind, data[at:end])
            elif kind != PUBACK:
                self._hand_over(data[start:end])
                if self.socket() is not connection:
                    return
            elif self._unanswered.pop(mid := int.from_bytes(data[at : at + 2]), None):
                self.on_bulk_answer(mid, end > at + 2 and data[at + 2] >= FIRST_FAILURE)
            start = end
        del self._unread[:start]

    def _message(self, kind: int, body: bytes) -> None:
        after_topic = 2 + int.from_bytes(body[:2])
        at = after_id = after_topic + (2 if kind & QOS_1 else 0)
        if self._no_properties:
            at = (_span(body, at) or (0, len(body) + 1))[1]
        if at > len(body):
            raise _MalformedError
        topic, mid = body[2:after_topic].decode(errors="replace"), int.from_bytes(body[after_topic:after_id])
        self.on_bulk_message(topic, body[at:], bool(kind & RETAIN), mid)

    def _hand_over(self, packet: bytes) -> None:
        """Let paho handle a whole packet. It takes an empty one for the end of the connection."""
        self._for_paho = BytesIO(packet)
        self.loop_read()

    def _sock_recv(self, bufsize: int) -> bytes:
        return self._for_paho.read(bufsize)

    def _sock_send(self, buf: bytes | bytearray) -> int:
        self.unwritten += buf
        return len(buf)

    def _sock_close(self) -> None:
        with suppress(AttributeError):
            self.flush()
        self.unwritten, self._unread, self._awaited_bytes = bytearray(), bytearray(), 0
        super()._sock_close()


class _MalformedError(Exception):
    """What has come is not MQTT, so the connection is given up."""


def _head(kind: int, length: int) -> bytes:
    head = [kind]
    while length >= MORE:
        length, low = divmod(length, MORE)
        head.append(low | MORE)
    return bytes([*head, length])


def _span(data: bytes, at: int) -> tuple[int, int] | None:
    """Where the bytes begin and end that the length at this place counts. None if the length itself is cut short."""
    length = shift = 0
    for byte in data[at : at + MAX_LENGTH_BYTES]:
        length, shift, at = length | (byte & ~MORE) << shift, shift + 7, at + 1
        if byte < MORE:
            return at, at + length
    if shift == 7 * MAX_LENGTH_BYTES:
        raise _MalformedError
    return None
