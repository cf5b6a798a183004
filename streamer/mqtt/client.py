"""aiomqtt's client, made to pass on what the broker says. It overrides private methods, hence the pin on aiomqtt."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

# Reason codes of MQTT 5. paho gives the first also for the refusal of an older broker.
UNSUPPORTED_VERSION, NOT_AUTHORIZED = 0x84, 0x87


class DeniedError(aiomqtt.MqttError):
    """The broker answered a message, but did not take it. The connection still stands."""


class NoGreetingError(aiomqtt.MqttError):
    """Something accepted the connection, and then closed it or stayed silent."""


class Client(aiomqtt.Client):
    """For one connection. `denied` says that the broker ended it over its access rules."""

    def __init__(self, *arguments: Any, protocol: aiomqtt.ProtocolVersion, **options: Any) -> None:
        super().__init__(*arguments, protocol=protocol, **options)
        self.speaks_5, self.denied = protocol == aiomqtt.ProtocolVersion.V5, False
        self.pending_calls_threshold = 1 << 30
        self._refusals: dict[int, ReasonCode] = {}

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as error:
            silent = isinstance(error.__context__, TimeoutError) and self._client.socket() is not None
            # Left open, the attempt could be accepted late, and would then push out the next one.
            self._client._sock_close()
            if self._disconnected.done():
                self._disconnected.exception()  # An answer that paho could not read. Untaken, asyncio would log it.
            if silent:
                raise NoGreetingError("no answer") from None
            raise

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        # A broker may disconnect a client that has more messages under way than this.
        if most := getattr(properties, "ReceiveMaximum", None):
            self._outgoing_calls_sem = asyncio.Semaphore(most)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        if not self._connected.done():
            self._connected.set_exception(NoGreetingError("it closed the connection"))
        elif not self._connected.cancelled():
            self.denied |= reason_code == NOT_AUTHORIZED
            super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        if reason_code.is_failure and mid in self._pending_publishes:
            self._refusals[mid] = reason_code
        super()._on_publish(client, userdata, mid, reason_code, properties)

    @contextmanager
    def _pending_call(self, mid: int, value: Any, pending_dict: dict[int, Any]) -> Iterator[None]:
        try:
            with super()._pending_call(mid, value, pending_dict):
                yield
        finally:
            refusal = self._refusals.pop(mid, None)
        if refusal is not None:
            raise DeniedError(str(refusal).lower())
