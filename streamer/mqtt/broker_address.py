"""Where an MQTT broker is, and how to log in."""

import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from streamer.estimation.errors import InputError

# The ports that IANA assigns to MQTT.
PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True, slots=True)
class BrokerAddress:
    """A broker. It prints as a URL without the login, so it is safe in messages."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls_context: ssl.SSLContext | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


# Used when no broker is named.
LOCAL_BROKER = BrokerAddress("localhost", PORTS["mqtt"])


def parse_url(url: str) -> BrokerAddress:
    """Read mqtt[s]://[user[:password]@]host[:port]. The refusal never repeats the URL, which may hold a password."""
    refusal = InputError(
        "--mqtt: not a broker URL. Write mqtt://HOST[:PORT] or mqtts://HOST[:PORT], with no topic. "
        "A login goes before the host as USER:PASSWORD@, with special characters percent-encoded."
    )
    try:
        parts = urlsplit(url)
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise refusal from None
    if parts.scheme not in PORTS or not parts.hostname or port == 0:
        raise refusal
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise refusal
    return BrokerAddress(
        host=parts.hostname,
        port=port or PORTS[parts.scheme],
        tls=parts.scheme == "mqtts",
        username=unquote(parts.username) if parts.username else None,
        password=unquote(parts.password) if parts.password else None,
    )
