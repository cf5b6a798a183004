"""Connect to a broker, again and again, and say in plain words why that fails."""

import asyncio
import errno
import logging
import math
import random
import socket
import ssl
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, NoReturn

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamer.estimation.errors import InputError
from streamer.mqtt.broker_address import BrokerAddress
from streamer.mqtt.client import UNSUPPORTED_VERSION, Client, DeniedError, NoGreetingError

log = logging.getLogger(__name__)

TOPIC_ROOT = "soc-stream"
# A broker that leaves a message unacknowledged this long is taken as lost.
ACK_TIMEOUT_S = 10.0
# The broker sends our last will after one and a half times this much silence.
KEEPALIVE_S = 20
# The wait before another attempt doubles between these.
FIRST_RETRY_S, LAST_RETRY_S = 0.25, 30.0
# Words in an error that show that trying again will not help, with the cause and the cure.
REFUSALS = {
    "not authorized": "the broker refused the login. Check the user and the password",
    "bad user name": "the broker refused the login. Check the user and the password",
    "mismatch": "the broker's certificate is for another host name. Use that name in --mqtt",
    "expired": "a certificate has expired. Renew it, or check this computer's clock",
    "not yet valid": "the broker's certificate is not yet valid. Check this computer's clock",
    "certificate verify failed": "the broker's certificate is not from a trusted CA. Name its CA with --mqtt-ca",
    "certificate required": "the broker wants a client certificate. Give --mqtt-cert and --mqtt-key",
    "alert": "the broker refused our certificate or TLS settings. Check --mqtt-cert and --mqtt-key",
    "wrong version number": "that port does not speak TLS. Check the port, or use mqtt://",
}


def tls_context(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    """It verifies the broker's certificate and name: against `ca` if given, and otherwise the system's CAs."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"--mqtt-ca {ca}: cannot be used ({error.strerror}). Give a PEM certificate.") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(
            f"--mqtt-cert {cert}: cannot be used ({error.strerror}). Give a PEM certificate, and its key without a "
            "pass phrase as --mqtt-key."
        ) from None
    return context


def refusal_in(error: str) -> str | None:
    """The cause and the cure, if an error's text shows a refused login or certificate."""
    return next((cause for words, cause in REFUSALS.items() if words in error.lower()), None)


async def publish(client: aiomqtt.Client, topic: str, text: str | bytes, *, retain: bool = False) -> None:
    """Publish with QoS 1, and wait for the acknowledgement. Raises DeniedError if MQTT 5 brings a refusal."""
    # aiomqtt's own timeout uses asyncio.wait_for, which on Python 3.11 can swallow a cancellation.
    async with asyncio.timeout(ACK_TIMEOUT_S):
        try:
            await client.publish(topic, text, qos=1, retain=retain, timeout=math.inf)
        except DeniedError as error:
            cure = "Let this user write there" if "authorized" in str(error) else "See the broker's log and its limits"
            raise DeniedError(f"the broker denied publishing to {topic} ({error}). {cure}.") from None


async def subscribe(
    client: aiomqtt.Client, topics: Sequence[str], qos: int, *, as_published: bool = False
) -> list[str]:
    """Return the topics that are granted, and log the others.

    With `as_published` and MQTT 5, a message keeps its sender's retain flag also when it arrives live.
    """
    if as_published and isinstance(client, Client) and client.speaks_5:
        codes = await client.subscribe([(topic, SubscribeOptions(qos, retainAsPublished=True)) for topic in topics])
    else:
        codes = await client.subscribe([(topic, qos) for topic in topics])
    denied = [topic for topic, code in zip(topics, codes, strict=False) if getattr(code, "is_failure", False)]
    if denied:
        log.error("The broker denied subscribing to %s. Let this user read there, and start again.", " ".join(denied))
    return [topic for topic in topics if topic not in denied]


async def together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run jobs until all have ended or one fails. On Python 3.11, a TaskGroup leaves its owner half cancelled."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


class _TlsAlerts(logging.Handler):
    """With TLS 1.3 a refused client certificate shows only after the handshake, and paho only logs that."""

    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        if "SSL" in (text := record.getMessage()):
            self.last = text


class Connection:
    """`problem` says why it is down, and `refused` that the broker or its certificate was the cause."""

    def __init__(self, broker: BrokerAddress, identifier: str, *, will_topic: str | None = None) -> None:
        self.broker = broker
        self.connected = self.was_connected = self.refused = False
        self.problem: str | None = None
        self._identifier, self._will_topic = identifier, will_topic
        self._alerts = _TlsAlerts(logging.ERROR)
        self._spoke_5 = False

    async def keep(
        self, session: Callable[[aiomqtt.Client], Awaitable[None]], report: Callable[[], object]
    ) -> NoReturn:
        """Run `session` on each connection until cancelled. `report` is called when the problem changes."""
        asyncio.get_running_loop().set_exception_handler(_ignore_write_after_close)
        wait_s = FIRST_RETRY_S
        while True:
            began_s, problem = asyncio.get_running_loop().time(), self.problem
            client = None
            try:
                async with AsyncExitStack() as stack:
                    client = await self._connect(stack)
                    again, version = " again" if self.problem else "", "" if client.speaks_5 else " with MQTT 3.1.1"
                    log.info("Connected%s to %s%s", again, self.broker, version)
                    self.connected, self.was_connected, self.problem, self.refused = True, True, None, False
                    await session(client)
            except (aiomqtt.MqttError, OSError) as error:
                if self.connected and asyncio.get_running_loop().time() - began_s > ACK_TIMEOUT_S / 5:
                    wait_s = FIRST_RETRY_S
                problem = self._explain(error, denied=bool(client and client.denied))
            self.connected = False
            if (task := asyncio.current_task()) and task.cancelling():  # An error in closing may hide the request.
                raise asyncio.CancelledError
            if problem != self.problem:
                self.problem = problem
                report()
            await asyncio.sleep(wait_s * random.uniform(0.7, 1.0))
            wait_s = min(2 * wait_s, LAST_RETRY_S)

    async def _connect(self, stack: AsyncExitStack) -> Client:
        """Only MQTT 5 tells of a message that is denied, so every attempt begins with it."""
        try:
            client = await stack.enter_async_context(self._client(aiomqtt.ProtocolVersion.V5))
        except NoGreetingError:
            # Some older brokers refuse that way. From one that has spoken MQTT 5, it is an outage.
            if self._spoke_5 or refusal_in(self._alerts.last):
                raise
        except aiomqtt.MqttCodeError as error:
            if error.rc != UNSUPPORTED_VERSION:
                raise
        else:
            self._spoke_5 = True
            return client
        return await stack.enter_async_context(self._client(aiomqtt.ProtocolVersion.V311))

    def _explain(self, error: BaseException, *, denied: bool) -> str:
        if denied or isinstance(error, DeniedError):
            refusal: str | None = "the broker denied access to a topic. Check this user's rights in its access rules"
        else:
            refusal = refusal_in(f"{error} {self._alerts.last}")
        self.refused, self._alerts.last = refusal is not None, ""
        if refusal:
            return f"{self.broker}: {refusal}."
        if self.connected:
            why = f"no answer for {ACK_TIMEOUT_S:.0f} s" if isinstance(error, TimeoutError) else "the connection closed"
            return f"{self.broker}: lost the broker ({why})."
        cure = "Check that it runs, and --mqtt"
        if isinstance(error, NoGreetingError) and not self.broker.tls and not self.was_connected:
            cure = "If that port is for TLS, use mqtts://. Otherwise check that it is a broker's"
        return f"{self.broker}: cannot connect to the broker ({error}). {cure}."

    def _client(self, protocol: aiomqtt.ProtocolVersion) -> Client:
        broker, logger = self.broker, logging.Logger("paho", logging.ERROR)
        logger.addHandler(self._alerts)
        return Client(
            broker.host,
            broker.port,
            protocol=protocol,
            username=broker.username,
            password=broker.password,
            tls_context=(broker.tls_context or ssl.create_default_context()) if broker.tls else None,
            identifier=self._identifier,
            will=aiomqtt.Will(self._will_topic, "offline", qos=1, retain=True) if self._will_topic else None,
            logger=logger,
            keepalive=KEEPALIVE_S,
            timeout=ACK_TIMEOUT_S,
            max_inflight_messages=0,  # No second queue inside paho: the callers do the limiting.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


def _ignore_write_after_close(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiomqtt leaves tracebacks behind when a broker goes at a bad moment. We report the loss ourselves."""
    error = context.get("exception")
    closed = getattr(error, "errno", None) == errno.EBADF and "add_writer" in context["message"]
    if not (closed or isinstance(error, aiomqtt.MqttError | TimeoutError)):
        loop.default_exception_handler(context)
