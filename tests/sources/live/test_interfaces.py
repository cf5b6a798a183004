import inspect
import os
import socket
import threading
import tty

import can
import pytest
from can.interfaces import BACKENDS, slcan

from streamer import InputError
from streamer.sources.can.decoder import FrameDecoder
from streamer.sources.live.bus import open_bus, read_bus
from streamer.sources.live.interfaces import LISTEN_ONLY
from streamer.sources.live.schedule import Schedule
from streamer.vehicles.profile import load_profile


@pytest.mark.parametrize(("suffix", "polled", "opens"), [("", False, b"L"), ("", True, b"O"), (",ack", False, b"O")])
def test_slcan_is_listen_only_unless_asked(monkeypatch, caplog, suffix, polled, opens):
    monkeypatch.setattr(slcan.time, "sleep", lambda _: None)
    (adapter, port), profile = os.openpty(), load_profile("hyundai-kia-64kwh")
    tty.setraw(port)
    schedule, clock = Schedule(profile.requests) if polled else None, iter([0.0, 6.0]).__next__
    reader = read_bus(f"slcan:{os.ttyname(port)}{suffix}", FrameDecoder(profile), schedule, clock)
    next(reader)
    reader.close()
    os.write(port, b"end")
    written = b""
    while not written.endswith(b"end"):
        written += os.read(adapter, 4096)
    os.close(adapter)
    os.close(port)
    assert set(written.split(b"\r")) & {b"L", b"O"} == {opens}
    assert (b"t7" in written, ",ack lets it" in caplog.text) == (polled, opens == b"L")


@pytest.mark.parametrize("interface", LISTEN_ONLY)
def test_listen_only_is_asked_for_by_a_name_that_the_driver_reads(interface):
    """Drivers ignore an option that they do not know."""
    module, name = BACKENDS[interface]
    source = inspect.getsource(getattr(__import__(module, fromlist=[name]), name).__init__)
    (option,) = LISTEN_ONLY[interface]
    assert any(text in source for text in (f'kwargs.get("{option}"', f" {option}: ", f" {option}="))


def test_socketcand_is_read_at_its_host_and_port_and_its_going_is_noticed():
    said, opened = [], threading.Event()

    def serve(server):
        while not said:
            with server.accept()[0] as link:
                try:
                    link.sendall(b"< hi >")
                    while len(said) < 2 and (command := link.recv(99)):
                        said.append(command)
                        link.sendall(b"< ok >")
                except ConnectionError:
                    continue
                if said and opened.wait(60):
                    link.sendall(b"< frame 112 1.5 DB24030EA071855A >")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        name = f"socketcand:127.0.0.1:{server.getsockname()[1]}/can1"
        with pytest.raises(ConnectionError, match="closed the connection"), open_bus(name, 500_000) as bus:
            opened.set()
            frame = bus.recv(60)
            bus.recv(60)
    assert said == [b"< open can1 >", b"< rawmode >"]
    assert (isinstance(frame, can.Message), frame.arbitration_id) == (True, 0x112)


def test_socketcand_that_is_not_there_is_an_outage(free_port):
    with pytest.raises(ConnectionError, match="refused"), open_bus(f"socketcand:127.0.0.1:{free_port}/can0", 500_000):
        pass


@pytest.mark.parametrize("name", ["socketcand:can0", "socketcand:127.0.0.1:99999/can0"])
def test_socketcand_without_a_server_is_told_the_form(name):
    with pytest.raises(InputError, match=r"HOST\[:PORT\]/CHANNEL"), open_bus(name, 500_000):
        pass
