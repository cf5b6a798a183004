"""A Mosquitto of our own on loopback, and a subscriber that misses nothing."""

import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

LOOPBACK = "127.0.0.1"
# Our own clients send small packets at once, so the baselines must too.
NO_DELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]


class Mosquitto:
    """It keeps its sessions when it is stopped and started again."""

    def __init__(self, folder: Path) -> None:
        with socket.create_server((LOOPBACK, 0)) as server:
            self.port: int = server.getsockname()[1]
        self.url, self._config = f"mqtt://{LOOPBACK}:{self.port}", folder / "mosquitto.conf"
        self._config.write_text(
            f"user root\nlistener {self.port} {LOOPBACK}\nallow_anonymous true\nmax_queued_messages 0\n"
            f"max_inflight_messages 1000\nset_tcp_nodelay true\npersistence true\npersistence_location {folder}/\n"
        )
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
        if not program:
            raise SystemExit("No mosquitto. Install it.")
        if not self.process:
            self.process = subprocess.Popen([program, "-c", self._config], stderr=subprocess.DEVNULL)
            wait_until(self._answers)

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            self.process.wait()
            self.process = None

    def _answers(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, self.port)) == 0


@contextmanager
def subscribed(port: int, topic: str, receive: Callable[[bytes], object]) -> Iterator[None]:
    """Its session outlasts an outage."""
    client, ready = paho.Client(CallbackAPIVersion.VERSION2, "benchmark", clean_session=False), list[bool]()
    client.on_connect = lambda *_: client.subscribe(topic, qos=1)  # type: ignore[assignment]
    client.on_subscribe = lambda *_: ready.append(True)
    client.on_message = lambda _, __, message: receive(bytes(message.payload))  # type: ignore[assignment]
    client.reconnect_delay_set(1, 1)
    client.connect(LOOPBACK, port)
    client.loop_start()
    try:
        wait_until(lambda: bool(ready))
        yield
    finally:
        client.disconnect()
        client.loop_stop()


def wait_until(condition: Callable[[], bool], patience_s: float = 60.0) -> bool:
    """Return whether the condition came true."""
    deadline_s = time.monotonic() + patience_s
    while not (met := condition()) and time.monotonic() < deadline_s:
        time.sleep(0.01)
    return met
