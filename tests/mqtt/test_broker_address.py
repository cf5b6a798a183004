import pytest

from streamer.estimation.errors import InputError
from streamer.mqtt.broker_address import BrokerAddress, parse_url


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("mqtt://pi", BrokerAddress("pi", 1883)),
        ("mqtts://pi/", BrokerAddress("pi", 8883, tls=True)),
        ("mqtt://[::1]:1884", BrokerAddress("::1", 1884)),
        ("mqtt://car:a%2Fb@pi", BrokerAddress("pi", 1883, username="car", password="a/b")),
    ],
)
def test_url_gives_host_port_and_login(url, address):
    assert parse_url(url) == address


@pytest.mark.parametrize("url", ["", "pi:1883", "http://pi", "mqtt://pi:0", "mqtt://pi/topic", "mqtt://a..b"])
def test_other_text_is_refused(url):
    with pytest.raises(InputError, match="mqtt://HOST"):
        parse_url(url)


def test_password_is_never_shown():
    address = parse_url("mqtt://car:hunter2@pi")
    with pytest.raises(InputError) as refusal:
        parse_url("mqtt://car:hunter2/@pi")
    assert "hunter2" not in f"{address} {address!r} {refusal.value}"
