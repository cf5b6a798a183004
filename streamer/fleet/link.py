"""The fleet's connection to the broker.

It drives paho itself: aiomqtt cannot stop reading when we are behind, and needs a task for each message that it sends.
"""

import logging
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from streamer.mqtt.broker_address import BrokerAddress
from streamer.mqtt.connection import FIRST_RETRY_S, KEEPALIVE_S, LAST_RETRY_S, refusal_in

log = logging.getLogger(__name__)

# Below MQTT's 65,535 message ids. The rest wait with the caller.
MAX_UNACKNOWLEDGED = 20_000


class Link:
    """A persistent session. paho sends unacknowledged messages again after it reconnects."""

    def __init__(
        self,
        broker: BrokerAddress,
        name: str,
        subscriptions: Sequence[tuple[str, int]],
        receive: Callable[[str, bytes, bool], None],
    ) -> None:
        self.problem: str | None = "not connected yet"
        self._broker, self._subscriptions, self._topic = (
            broker,
            list(subscriptions),
            f"soc-stream-fleet/{name}/availability",
        )
        self._unacknowledged: set[int] = set()
        self._retry_s, self._wait_s = 0.0, FIRST_RETRY_S
        self._client = client = paho.Client(CallbackAPIVersion.VERSION2, f"soc-stream-{name}", clean_session=False)
        client.max_inflight_messages_set(0)
        client.will_set(self._topic, "offline", qos=1, retain=True)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls_context)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message = lambda _, __, message: receive(message.topic, bytes(message.payload), bool(message.retain))
        client.on_publish = lambda _, __, mid, *___: self._unacknowledged.discard(mid)
        client.connect_async(broker.host, broker.port, KEEPALIVE_S)

    @property
    def socket(self) -> Any:
        return self._client.socket()

    @property
    def unacknowledged(self) -> int:
        return len(self._unacknowledged)

    @property
    def wants_to_write(self) -> bool:
        return self._client.want_write()

    @property
    def has_read_ahead(self) -> bool:
        """TLS may hold bytes that the socket no longer shows."""
        return isinstance(self.socket, ssl.SSLSocket) and self.socket.pending() > 0

    def publish(self, topic: str, text: str, qos: int, *, retain: bool) -> None:
        sent = self._client.publish(topic, text, qos, retain)
        if qos:
            self._unacknowledged.add(sent.mid)

    def read(self) -> None:
        self._client.loop_read()

    def upkeep(self) -> None:
        """Write what is waiting, keep the connection alive, and make a new one when that is due."""
        if self.socket:
            self._client.loop_write()
            self._client.loop_misc()
        elif self.problem is None:
            self._report("lost the broker")
        elif time.monotonic() >= self._retry_s:
            self._retry_s, self._wait_s = time.monotonic() + self._wait_s, min(2 * self._wait_s, LAST_RETRY_S)
            try:
                if self._client.reconnect() == MQTTErrorCode.MQTT_ERR_SUCCESS:
                    self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            except OSError as error:
                self._report(refusal_in(str(error)) or f"cannot connect to the broker ({error})")

    def hold(self) -> None:
        """Take no more messages. Left unacknowledged, they stay with the broker for the next run."""
        self._client.manual_ack_set(True)
        self._client.on_message = None

    def close(self) -> None:
        self.publish(self._topic, "offline", 0, retain=True)
        self._client.disconnect()

    def _connected(self, client: paho.Client, _: Any, flags: Any, code: Any, __: Any) -> None:
        if code.is_failure:
            self._report(refusal_in(str(code)) or f"the broker refused the connection ({code})")
        else:
            client.subscribe(self._subscriptions)
            self.publish(self._topic, "online", 1, retain=True)

    def _subscribed(self, client: paho.Client, _: Any, mid: int, codes: Sequence[Any], __: Any) -> None:
        for (topic, _qos), code in zip(self._subscriptions, codes, strict=False):
            if code.is_failure:
                log.error("The broker does not let us subscribe to %s. Check its access rules.", topic)
        log.info("Connected to %s, and subscribed to %s", self._broker, " ".join(t for t, _ in self._subscriptions))
        self.problem, self._wait_s = None, FIRST_RETRY_S

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("%s: %s. Trying again.", self._broker, problem)
        self.problem = problem
