"""The options that say where estimates go. A sink's libraries are imported only if it is used."""

import argparse
import os
import socket
import sys
from contextlib import AbstractAsyncContextManager

from streamer.sinks import Sink, broker_address
from streamer.sinks.broker_address import BrokerAddress
from streamer.sinks.file import is_stdout, open_file
from streamer.sinks.plain_lines import open_plain_lines

# Loopback answers or refuses at once; this only bounds a firewall that drops the attempt.
PROBE_TIMEOUT_S = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --mqtt, --no-mqtt and --output."""
    group = parser.add_argument_group("output")
    broker = group.add_mutually_exclusive_group()
    broker.add_argument(
        "--mqtt",
        metavar="URL",
        help="mqtt://HOST[:PORT] or mqtts://... (default: localhost:1883, with an embedded broker if none answers)",
    )
    broker.add_argument("--no-mqtt", action="store_true", help="do not publish")
    group.add_argument("--output", metavar="FILE|-", help="also write the estimates: JSON Lines, or CSV for *.csv")


def from_arguments(
    namespace: argparse.Namespace, *, vehicle: str, title: str, subscriber_wait_s: float
) -> list[AbstractAsyncContextManager[Sink]]:
    """Return the sinks, unopened. MQTT comes first: a signal while it holds the stream back then stops all alike."""
    sinks = [] if namespace.no_mqtt else _mqtt_sinks(namespace.mqtt, vehicle, subscriber_wait_s)
    if namespace.output is not None:
        sinks.append(open_file(namespace.output))
    # Data on stdout usually ends up on the same screen as stderr, so it gets the screen to itself.
    if namespace.output is None or not is_stdout(namespace.output):
        sinks.append(_view(title))
    return sinks


def _mqtt_sinks(url: str | None, vehicle: str, subscriber_wait_s: float) -> list[AbstractAsyncContextManager[Sink]]:
    from streamer.sinks.mqtt import open_mqtt

    broker = broker_address.LOCAL_BROKER if url is None else broker_address.parse_url(url)
    if url is not None or _answers(broker):
        return [open_mqtt(broker, vehicle)]

    from streamer.sinks.embedded_broker import LOOPBACK, open_embedded_broker

    return [
        open_embedded_broker(broker.port, subscriber_wait_s=subscriber_wait_s),
        open_mqtt(BrokerAddress(LOOPBACK, broker.port), vehicle),
    ]


def _answers(broker: BrokerAddress) -> bool:
    try:
        socket.create_connection((broker.host, broker.port), PROBE_TIMEOUT_S).close()
    except OSError:
        return False
    return True


def _view(title: str) -> AbstractAsyncContextManager[Sink]:
    if not sys.stderr.isatty() or os.environ.get("TERM") in ("dumb", "unknown"):
        return open_plain_lines()

    from streamer.sinks.terminal import open_terminal

    return open_terminal(title)
