"""The packets that pass paho by: through Mosquitto, and byte by byte as the MQTT 5 specification lays them out."""

import select
import socket
import time

import paho.mqtt.client as paho
import pytest

from streamer.mqtt.bulk import BulkClient

CONNACK = bytes.fromhex("2003 0000 00")
# QoS 1 and retained, to a/b with id 7, and with a content type of "x" among its properties.
PUBLISH = bytes.fromhex("330e 0003 612f62 0007 04 03000178") + b"hi"


def connect(port, protocol=paho.MQTTv5, keepalive=20):
    client = BulkClient(paho.CallbackAPIVersion.VERSION2, "bulk", protocol=protocol)
    client.heard, client.answers = [], []
    client.on_bulk_message = lambda *message: client.heard.append(message)
    client.on_bulk_answer = lambda *answer: client.answers.append(answer)
    client.connect("127.0.0.1", port, keepalive)
    return client


def turn(client, wait_s=0.05):
    client.loop_write()
    client.loop_misc()
    client.flush()
    if select.select([client.socket()], [], [], wait_s)[0]:
        client.read()


def run_until(client, condition):
    deadline_s = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline_s
        turn(client)


@pytest.fixture
def wired():
    """A client that is connected, the broker's end of its socket, and a way to take its next connection."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        client, ends = connect(server.getsockname()[1]), []

        def accept():
            ends.append(end := server.accept()[0])
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.flush()
            end.recv(1000)
            end.sendall(CONNACK)
            run_until(client, client.is_connected)
            return end

        yield client, accept(), accept
        for end in ends:
            end.close()


@pytest.mark.parametrize("protocol", [paho.MQTTv5, paho.MQTTv311])
def test_messages_on_each_side_of_each_size_of_length_come_back_whole(mosquitto, protocol):
    client = connect(mosquitto.port, protocol)
    run_until(client, client.is_connected)
    client.subscribe("t/#", 1)
    sizes = [0, *(edge - less for edge in (1 << 7, 1 << 14) for less in range(12)), 1 << 21]
    mids = [client.send("t/\u00e4", "x" * size, 1, retain=False) for size in sizes]
    assert client.send("t/last", "\u00e4", 0, retain=False) == 0
    for count in range(len(sizes) + 1):
        run_until(client, lambda count=count: len(client.heard) > count)
        client.acknowledge(filter(None, [client.heard[count][3]]))
    assert [m[:2] for m in client.heard if m[3]] == [("t/\u00e4", b"x" * size) for size in sizes]
    assert ("t/last", b"\xc3\xa4", False, 0) in client.heard
    run_until(client, lambda: len(client.answers) == len(mids))
    assert client.answers == [(mid, False) for mid in mids]


@pytest.mark.parametrize("piece", [1, 3, 17, 1000])
def test_packets_may_arrive_in_any_pieces(wired, piece):
    client, end, _ = wired
    mids = [client.send("a", "", 1, retain=False).to_bytes(2) for _ in range(3)]
    # Plain success; success with no subscriber; a ping's answer, which is paho's; and "not authorized".
    answers = b"\x40\x02" + mids[0] + b"\x40\x03" + mids[1] + b"\x10" + b"\xd0\0" + b"\x40\x04" + mids[2] + b"\x87\0"
    stream = PUBLISH + answers + PUBLISH
    for start in range(0, len(stream), piece):
        end.sendall(stream[start : start + piece])
        turn(client, 5)
    assert client.heard == [("a/b", b"hi", True, 7)] * 2
    assert [denied for _, denied in client.answers] == [False, False, True]


@pytest.mark.parametrize("bad", ["30 ffffffff 01", "30 02 0009", "32 03 0001 61", "30 04 0001 61 05", "e0 00", "f5 00"])
def test_malformed_packet_or_a_disconnect_ends_the_connection_and_nothing_after_it_counts(wired, bad):
    client, end, _ = wired
    end.sendall(PUBLISH + bytes.fromhex(bad) + PUBLISH)
    run_until(client, lambda: client.socket() is None)
    assert len(client.heard) == 1


def test_unanswered_messages_go_again_in_order_as_duplicates_and_half_a_packet_is_forgotten(wired):
    client, end, accept = wired
    mids = [client.send("a", text, 1, retain=False).to_bytes(2) for text in "xyz"]
    end.sendall(b"\x40\x02" + mids[1] + PUBLISH[:5])
    run_until(client, lambda: client.answers)
    client.reconnect()
    end = accept()
    client.send_again()
    client.acknowledge([258])
    client.flush()
    again = b"".join(b"\x3a\x07\0\x01a" + mid + b"\0" + text for mid, text in ((mids[0], b"x"), (mids[2], b"z")))
    assert end.recv(1000) == again + b"\x40\x02\x01\x02"


def test_id_of_an_unanswered_message_is_not_used_again(wired):
    client = wired[0]
    first = client.send("a", "", 1, retain=False)
    client._last_mid = first - 1
    assert client.send("a", "", 1, retain=False) != first


def test_quiet_connection_is_kept_alive(mosquitto):
    client, until_s = connect(mosquitto.port, keepalive=1), time.monotonic() + 3.5
    run_until(client, lambda: time.monotonic() > until_s)
    client.send("a", "", 1, retain=False)
    run_until(client, lambda: client.answers)
    assert client.is_connected()
