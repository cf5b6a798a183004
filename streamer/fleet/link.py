"""The fleet's connection to the broker.

It drives paho itself: aiomqtt cannot stop reading when we are behind, and needs a task for each message that it sends.
"""

import logging
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamer.fleet.outbox import Letter
from streamer.mqtt.broker_address import BrokerAddress
from streamer.mqtt.bulk import READ_BYTES, BulkClient
from streamer.mqtt.client import UNSUPPORTED_VERSION
from streamer.mqtt.connection import FIRST_RETRY_S, KEEPALIVE_S, LAST_RETRY_S, refusal_in

log = logging.getLogger(__name__)

# Below MQTT's 65,535 message ids, in either direction. The rest wait with their sender.
MAX_UNACKNOWLEDGED = 20_000
SESSION_FOR_EVER = 0xFFFFFFFF


class Link:
    """A persistent session. Unacknowledged messages are sent again after it reconnects.

    `answered` is told what became of each letter. Only MQTT 5 tells of a denial, so it is tried first.
    """

    def __init__(
        self,
        broker: BrokerAddress,
        name: str,
        subscriptions: Sequence[tuple[str, int]],
        receive: Callable[[str, bytes, bool], None],
        answered: Callable[[Letter, bool], None],
    ) -> None:
        self.problem: str | None = "not connected yet"
        """Why it is down."""
        self.unreadable: list[str] = []
        self.flooded = False
        """Whether the last read brought so much that more is likely to be waiting."""
        self.received: list[int] = []
        """The messages that wait for `acknowledge`."""
        self._broker, self._name, self._subscriptions = broker, name, list(dict.fromkeys(subscriptions))
        self._topic, self._receive, self._answered = f"soc-stream-fleet/{name}/availability", receive, answered
        self._sent: dict[int, Letter | None] = {}
        self._retry_s, self._wait_s, self._window = 0.0, FIRST_RETRY_S, MAX_UNACKNOWLEDGED
        self._version_known = self._unanswered = False
        self._client = self._new_client(paho.MQTTv5)

    @property
    def socket(self) -> Any:
        return self._client.socket()

    @property
    def unacknowledged(self) -> int:
        return len(self._sent)

    @property
    def has_room(self) -> bool:
        return self.problem is None and len(self._sent) < self._window

    @property
    def unwritten_bytes(self) -> int:
        return len(self._client.unwritten)

    def publish(self, topic: str, text: str, qos: int, *, retain: bool, letter: Letter | None = None) -> None:
        if mid := self._client.send(topic, text, qos, retain=retain):
            self._sent[mid] = letter

    def acknowledge(self) -> None:
        self._client.acknowledge(self.received)
        self.received.clear()

    def read(self) -> None:
        self.flooded = self._client.read() > READ_BYTES / 8

    def upkeep(self) -> None:
        """Write what is waiting, keep the connection alive, and make a new one when that is due."""
        if self.socket:
            self._client.loop_write()
            self._client.loop_misc()
            self._client.flush()
        elif self.problem is None:
            self.received.clear()  # The broker sends them again.
            self._report("lost the broker")
        elif time.monotonic() >= self._retry_s:
            self._reconnect()

    def hold(self) -> None:
        """Take no more messages. Left unacknowledged, they stay with the broker for the next run."""
        self._client.on_bulk_message = lambda *_: None

    def close(self) -> None:
        self.publish(self._topic, "offline", 0, retain=True)
        self._client.disconnect()

    def _new_client(self, protocol: Any) -> BulkClient:
        broker, five, options = self._broker, protocol == paho.MQTTv5, dict[str, Any]()
        client = BulkClient(
            CallbackAPIVersion.VERSION2, f"soc-stream-{self._name}", None if five else False, protocol=protocol
        )
        client.will_set(self._topic, "offline", qos=1, retain=True)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls_context)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_bulk_message, client.on_bulk_answer = self._message, self._published
        if five:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call, unused-ignore]
            properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_FOR_EVER, MAX_UNACKNOWLEDGED
            options = {"clean_start": False, "properties": properties}
        client.connect_async(broker.host, broker.port, KEEPALIVE_S, **options)
        return client

    def _reconnect(self) -> None:
        if self._unanswered and not self._version_known:  # Some older brokers refuse MQTT 5 by closing.
            five = self._client.protocol == paho.MQTTv5
            self._client = self._new_client(paho.MQTTv311 if five else paho.MQTTv5)
            if not five:
                self._report("the broker closes the connection. If that port is for TLS, use mqtts://")
        self._retry_s, self._wait_s = time.monotonic() + self._wait_s, min(2 * self._wait_s, LAST_RETRY_S)
        self._unanswered = False
        self.received.clear()
        try:
            if self._client.reconnect() == MQTTErrorCode.MQTT_ERR_SUCCESS:
                self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._client.flush()
                self._unanswered = True
        except OSError as error:
            self._report(refusal_in(str(error)) or f"cannot connect to the broker ({error})")

    def _connected(self, client: paho.Client, _: Any, flags: Any, code: Any, properties: Any) -> None:
        self._version_known |= code != UNSUPPORTED_VERSION
        if not code.is_failure:
            self._window = min(getattr(properties, "ReceiveMaximum", MAX_UNACKNOWLEDGED), MAX_UNACKNOWLEDGED)
            self._client.send_again()
            client.subscribe(self._subscriptions)
        elif self._version_known:
            self._report(refusal_in(str(code)) or f"the broker refused the connection ({code})")

    def _subscribed(self, client: paho.Client, _: Any, mid: int, codes: Sequence[Any], __: Any) -> None:
        topics = [topic for topic, _qos in self._subscriptions]
        self.unreadable = [topic for topic, code in zip(topics, codes, strict=False) if code.is_failure]
        if self.unreadable:
            log.error("The broker denied subscribing to %s. Let this user read there.", " ".join(self.unreadable))
        if granted := [topic for topic in topics if topic not in self.unreadable]:
            log.info("Connected to %s, and subscribed to %s", self._broker, " ".join(granted))
        self.problem, self._wait_s = None, FIRST_RETRY_S
        self.publish(self._topic, "online", 1, retain=True)

    def _message(self, topic: str, payload: bytes, retained: bool, mid: int) -> None:
        if mid:
            self.received.append(mid)
        self._receive(topic, payload, retained)

    def _published(self, mid: int, denied: bool) -> None:
        if letter := self._sent.pop(mid):
            self._answered(letter, denied)

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("%s: %s. Trying again.", self._broker, problem)
        self.problem = problem
