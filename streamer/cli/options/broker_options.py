"""The options that say how to reach a broker, shared by the stream and the fleet."""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.mqtt import broker_address
from streamer.mqtt.broker_address import BrokerAddress

PASSWORD_VARIABLE = "SOC_STREAM_MQTT_PASSWORD"
MAX_PASSWORD_CHARS = 65_535


def add_arguments(group: argparse._ArgumentGroup) -> None:
    """Add what goes with --mqtt."""
    group.add_argument(
        "--mqtt-password-file",
        metavar="FILE",
        type=Path,
        help=f"the password for the USER in mqtts://USER@HOST (default: ${PASSWORD_VARIABLE})",
    )
    group.add_argument("--mqtt-ca", metavar="FILE", type=Path, help="trust this CA, in place of the system's")
    group.add_argument("--mqtt-cert", metavar="FILE", type=Path, help="a client certificate")
    group.add_argument("--mqtt-key", metavar="FILE", type=Path, help="its key, if that is in another file")


def from_arguments(namespace: argparse.Namespace) -> BrokerAddress:
    """The broker that --mqtt names, or the local one."""
    from streamer.mqtt.connection import tls_context

    broker = broker_address.LOCAL_BROKER if namespace.mqtt is None else broker_address.parse_url(namespace.mqtt)
    ca, cert, key = namespace.mqtt_ca, namespace.mqtt_cert, namespace.mqtt_key
    if (ca or cert or key) and not broker.tls:
        raise InputError("certificates are given, but the connection would be in the clear. Use --mqtt mqtts://HOST.")
    if key and not cert:
        raise InputError("--mqtt-key needs its certificate. Add --mqtt-cert.")
    if namespace.mqtt_password_file and not broker.username:
        raise InputError("a password needs a user. Name one, as in --mqtt mqtts://USER@HOST.")
    password = _read(namespace.mqtt_password_file) or broker.password or os.environ.get(PASSWORD_VARIABLE)
    context = tls_context(ca, cert, key) if broker.tls else None
    return replace(broker, password=password if broker.username else None, tls_context=context)


def _read(path: Path | None) -> str | None:
    if path is None:
        return None
    try:
        with path.open(encoding="utf-8-sig") as file:
            password = file.readline(MAX_PASSWORD_CHARS).rstrip("\n")
    except (OSError, UnicodeError) as error:  # A decoding error would quote the password's bytes.
        cause = getattr(error, "strerror", "not UTF-8")
        raise InputError(f"{path}: cannot read the password ({cause}). Check --mqtt-password-file.") from None
    if not password:
        raise InputError(f"{path}: no password. Put it on the first line.")
    return password
