"""Publish to a broker: every estimate, the newest one, and whether we are running."""

import asyncio
import errno
import logging
import math
import secrets
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt

from streamer.payload import Payload, to_json
from streamer.sinks.broker_address import BrokerAddress

logger = logging.getLogger(__name__)

TOPIC_ROOT = "soc-stream"
# Estimates sent but not yet acknowledged. Mosquitto allows each subscriber as many, so we do not outrun a quick one.
MAX_IN_FLIGHT = 20
# A broker that leaves a message unacknowledged this long is taken as lost.
ACK_TIMEOUT_S = 10.0
# When we are already giving up, "offline" gets only this long.
FAREWELL_TIMEOUT_S = 1.0
# The broker sends our last will after one and a half times this much silence.
KEEPALIVE_S = 20
# Consumers such as evcc time a value out from its receipt, so an unchanged `state` is repeated.
HEARTBEAT_S = 10.0
# The slowest loggers poll every 17 s; a value older than this must not be repeated as if it were fresh.
STALE_AFTER_S = 30.0


class MqttSink:
    """Publishes one vehicle's topics over one connection."""

    def __init__(self, client: aiomqtt.Client, prefix: str, tasks: asyncio.TaskGroup) -> None:
        self._client = client
        self._prefix = prefix
        self._tasks = tasks
        self._room = asyncio.Semaphore(MAX_IN_FLIGHT)
        self._newest: Payload | None = None
        self._newest_at_s = 0.0
        self._state_due = asyncio.Event()
        self._watchers = [tasks.create_task(self._watch_connection()), tasks.create_task(self._keep_state())]

    async def send(self, payload: Payload) -> None:
        """Publish without waiting for the acknowledgement, unless too many are outstanding."""
        if self._newest is None:
            # In this order, so that `online` never vouches for the state that an earlier run left behind.
            await self._publish("state", to_json(payload), retain=True)
            await self._publish("availability", "online", retain=True)
        else:
            self._state_due.set()
        await self._room.acquire()
        self._newest, self._newest_at_s = payload, time.monotonic()
        publication = self._publish_estimate(payload)
        try:
            self._tasks.create_task(publication)
        except RuntimeError:  # The task group is shutting down, because the connection has just failed.
            publication.close()
            raise aiomqtt.MqttError("connection lost") from None

    async def finish(self) -> None:
        """Wait until the broker has acknowledged every estimate and the last state, then sign off."""
        for _ in range(MAX_IN_FLIGHT):
            await self._room.acquire()
        for watcher in self._watchers:
            watcher.cancel()
        await self._publish_state()
        await self._publish("availability", "offline", retain=True)

    async def abandon(self) -> None:
        """Sign off if that can be done at once. An orderly disconnect discards the last will."""
        with suppress(aiomqtt.MqttError, TimeoutError):
            await self._publish("availability", "offline", retain=True, timeout_s=FAREWELL_TIMEOUT_S)

    async def _publish_estimate(self, payload: Payload) -> None:
        await self._publish("estimates", to_json(payload), retain=False)
        self._room.release()

    async def _keep_state(self) -> None:
        """Publish the newest estimate when it changes, skipping any that a newer one overtakes."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    await self._state_due.wait()
            self._state_due.clear()
            await self._publish_state()

    async def _publish_state(self) -> None:
        if self._newest is None:
            return
        state = self._newest.copy()
        age_s = time.monotonic() - self._newest_at_s
        if age_s >= STALE_AFTER_S:
            state["status"], state["reason"] = "stale", f"no new estimate for {age_s:.0f} s"
        await self._publish("state", to_json(state), retain=True)

    async def _watch_connection(self) -> None:
        """Raise as soon as the connection drops. We subscribe to nothing, so that is all this can do."""
        async for _ in self._client.messages:
            pass

    async def _publish(self, topic: str, text: str, *, retain: bool, timeout_s: float | None = None) -> None:
        # aiomqtt's own timeout uses asyncio.wait_for, which on Python 3.11 can swallow a cancellation.
        async with asyncio.timeout(timeout_s or ACK_TIMEOUT_S):
            await self._client.publish(f"{self._prefix}/{topic}", text, qos=1, retain=retain, timeout=math.inf)


@asynccontextmanager
async def open_mqtt(broker: BrokerAddress, vehicle: str) -> AsyncIterator[MqttSink]:
    """Connect and publish. A broker that is unreachable or lost raises ConnectionError, also between estimates."""
    prefix = f"{TOPIC_ROOT}/{vehicle}"
    sink = None
    asyncio.get_running_loop().set_exception_handler(_ignore_write_after_close)
    try:
        async with _client(broker, prefix) as client, asyncio.TaskGroup() as tasks:
            logger.info("Publishing to %s under %s/", broker, prefix)
            sink = MqttSink(client, prefix, tasks)
            try:
                try:
                    yield sink
                except Exception as error:
                    if not isinstance(error, aiomqtt.MqttError | TimeoutError):
                        await sink.finish()
                    raise
                await sink.finish()
            except asyncio.CancelledError:
                await sink.abandon()
                raise
    except (aiomqtt.MqttError, ExceptionGroup) as error:
        cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
        if not isinstance(cause, aiomqtt.MqttError | TimeoutError):
            raise cause from None
        if sink is None:
            raise ConnectionError(
                f"{broker}: cannot connect to the broker ({cause}). "
                "Check that it runs and that --mqtt has its address and login, or use --no-mqtt."
            ) from None
        why = f"no answer for {ACK_TIMEOUT_S:.0f} s" if isinstance(cause, TimeoutError) else "the connection closed"
        raise ConnectionError(
            f"{broker}: lost the broker ({why}), so not every estimate was delivered. Check it and run again."
        ) from None


def _client(broker: BrokerAddress, prefix: str) -> aiomqtt.Client:
    client = aiomqtt.Client(
        broker.host,
        broker.port,
        username=broker.username,
        password=broker.password,
        tls_context=ssl.create_default_context() if broker.tls else None,
        identifier=f"soc-stream-{secrets.token_hex(6)}",  # 23 characters, the most that every broker must accept
        will=aiomqtt.Will(f"{prefix}/availability", "offline", qos=1, retain=True),
        logger=logging.getLogger("paho"),  # aiomqtt resets the level of its default logger when it is imported.
        keepalive=KEEPALIVE_S,
        timeout=ACK_TIMEOUT_S,
        max_inflight_messages=0,  # No second queue inside paho: MqttSink does the limiting.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 2 * MAX_IN_FLIGHT
    return client


def _ignore_write_after_close(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiomqtt defers add_writer, which fails with a traceback if the broker goes in between. We report the loss."""
    closed = getattr(context.get("exception"), "errno", None) == errno.EBADF
    if not (closed and "add_writer" in context["message"]):
        loop.default_exception_handler(context)
