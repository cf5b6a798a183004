"""Fixtures that many tests share: real data, real brokers on free ports, and the command as a process."""

import asyncio
import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import paho.mqtt.client as paho
import pytest

# Only ever reached by a test that is failing, so it is generous enough for a busy machine.
PATIENCE_S = 60
LOOPBACK = "127.0.0.1"
# The command, with its default broker moved to the port in argv[1]: no test may touch the machine's own port 1883.
LAUNCHER = """
import sys
from streamer.cli.main import main
from streamer.mqtt import broker_address
from streamer.cli.flags import values
broker_address.LOCAL_BROKER = broker_address.BrokerAddress("127.0.0.1", int(sys.argv[1]))
values.WEB_ADDRESS = ("127.0.0.1", 0)
sys.exit(main(sys.argv[2:]))
"""


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="fail the run if any test is skipped")


def pytest_terminal_summary(terminalreporter):
    """One line for each reason to skip, which should say what enables the test."""
    reasons = Counter(each.longrepr[2].removeprefix("Skipped: ") for each in terminalreporter.stats.get("skipped", ()))
    if reasons:
        terminalreporter.section("skipped (-rs names them)", yellow=True)
    for reason, count in reasons.most_common():
        terminalreporter.write_line(f"{count:4}  {reason}")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--fail-on-skip") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, and --fail-on-skip makes that a failure.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def own_state_home(monkeypatch, tmp_path):
    """No test may touch the user's saved state."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state-home"))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real measurements."""
    folder = os.environ.get("SOC_STREAM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real trips: set SOC_STREAM_DATA to their folder (see replay/README.md)")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def system_program():
    """Find a program by name, or skip the test."""

    def find(name, package):
        path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
        return path or pytest.skip(f"needs {name}: install the {package} package")

    return find


@pytest.fixture(scope="session")
def wait_until():
    """Block until a condition holds."""

    def wait(condition, patience_s=PATIENCE_S):
        deadline = time.monotonic() + patience_s
        while not condition():
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.01)

    return wait


@pytest.fixture
def free_port():
    """A loopback port that nothing listens on."""
    with socket.create_server((LOOPBACK, 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def spawn():
    """subprocess.Popen, for processes that must not outlive the test."""
    processes = []

    def start(command, **options):
        processes.append(subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def start_command(spawn, free_port):
    """Start soc-stream as a process, with piped output and `free_port` as its default broker's port."""

    def start(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        return spawn([sys.executable, "-c", LAUNCHER, free_port, *arguments], **options)

    return start


@pytest.fixture
def run_command(start_command):
    """Run soc-stream to its end."""

    def run(*arguments):
        process = start_command(*arguments)
        stdout, stderr = process.communicate(timeout=PATIENCE_S)
        assert "Traceback" not in stderr
        return subprocess.CompletedProcess(arguments, process.returncode, stdout, stderr)

    return run


@pytest.fixture
def steady_trip(tmp_path):
    """Write a plain trip of an i3 under a light, even load, with a sample at each of the given times."""

    def write(times_s, *, voltage_v=375.0):
        path = tmp_path / "steady.csv"
        rows = "".join(f"{time_s},{voltage_v},-2.0,20.0,15.0\n" for time_s in times_s)
        path.write_text("time_s,voltage_v,current_a,battery_temp_c,ambient_temp_c\n" + rows)
        return path

    return write


@dataclass
class Broker:
    port: int
    process: subprocess.Popen | None = None

    @property
    def url(self):
        return f"mqtt://{LOOPBACK}:{self.port}"


@pytest.fixture
def start_mosquitto(system_program, spawn, wait_until, free_port, tmp_path):
    """Start a Mosquitto process on `free_port`, with the given lines of configuration."""

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, free_port)) == 0

    def start(*settings):
        config = tmp_path / "mosquitto.conf"
        # Started by root, Mosquitto would change to a user who cannot read tmp_path; others ignore the setting.
        config.write_text("\n".join(["user root", f"listener {free_port} {LOOPBACK}", *settings, ""]))
        process = spawn([system_program("mosquitto", "mosquitto"), "-c", config], stderr=subprocess.DEVNULL)
        wait_until(answers)
        return Broker(free_port, process)

    return start


@pytest.fixture
def mosquitto(start_mosquitto):
    """A Mosquitto that is open to all, and drops nothing for a test's slow subscriber."""
    return start_mosquitto("allow_anonymous true", "max_queued_messages 0")


@pytest.fixture
def embedded_broker(free_port):
    """The embedded broker, in a thread of its own."""
    from streamer.mqtt.embedded_broker import open_embedded_broker

    started, finished = threading.Event(), threading.Event()

    async def serve():
        async with open_embedded_broker(free_port):
            started.set()
            await asyncio.to_thread(finished.wait)

    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    assert started.wait(PATIENCE_S)
    yield Broker(free_port)
    finished.set()
    thread.join(PATIENCE_S)


@pytest.fixture(params=["mosquitto", "embedded_broker"])
def broker(request):
    """Each of the two brokers in turn."""
    return request.getfixturevalue(request.param)


class Subscriber:
    """Collects everything under soc-stream/, by the last level of the topic."""

    def __init__(self, port, delay_s):
        self.messages = []
        subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self.client.on_connect = lambda client, *_: client.subscribe(
            [("soc-stream/#", 1), ("soc-stream-fleet/#", 1), ("homeassistant/#", 1)]
        )
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _, __, message: (self.messages.append(message), time.sleep(delay_s))
        self.client.connect(LOOPBACK, port)
        self.client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def texts(self, topic):
        return [message.payload.decode() for message in self.messages if message.topic.endswith(f"/{topic}")]

    def payloads(self, topic):
        return [json.loads(text) for text in self.texts(topic)]


@pytest.fixture
def subscribe():
    """Subscribe to the broker on a port, taking `delay_s` over each message."""
    subscribers = []

    def start(port, *, delay_s=0.0):
        subscribers.append(Subscriber(port, delay_s))
        return subscribers[-1]

    yield start
    for subscriber in subscribers:
        subscriber.client.disconnect()
        subscriber.client.loop_stop()


@pytest.fixture
def estimate():
    """An estimate to vary with dataclasses.replace."""
    from streamer.estimation.types import Estimate

    return Estimate(
        elapsed_s=0.0,
        soc_pct=50.0,
        soc_low_pct=47.0,
        soc_high_pct=53.0,
        forest_soc_pct=None,
        coulomb_soc_pct=50.5,
        voltage_v=370.0,
        current_a=-12.5,
        battery_temp_c=20.0,
        ambient_temp_c=None,
        capacity_ah=60.0,
        energy_kwh=10.5,
        current_offset_a=0.0,
        rejected_samples=0,
        status="ok",
        reason=None,
        model="pack",
    )


@pytest.fixture
def payload(estimate):
    """The payload of `estimate`, for the vehicle "car"."""
    from streamer.estimation.types import Sample
    from streamer.records.payload import PayloadBuilder
    from streamer.records.reading import Reading

    return PayloadBuilder("car", start_unix_s=1.7e9).build(estimate, Reading(Sample(0.0, 370.0, -12.5)))


@pytest.fixture(scope="session")
def i3_trip(data_dir):
    """A piece of one of the i3's training trips, such as "A02", with a sample every `step_s`."""
    from streamer.records.trip import Trip
    from streamer.sources.files.tables.trip_file import read_trip

    @functools.cache
    def whole(name):
        return Trip.from_readings(name, read_trip(data_dir / f"bmw_i3/train/Trip{name}.csv.gz"))

    def piece(name, start_s=0, end_s=None, *, step_s=1.0):
        return whole(name).rows(slice(10 * start_s, end_s and 10 * end_s, round(10 * step_s)))

    return piece


@pytest.fixture(scope="session")
def demo_drive():
    """The simulated drive, at 1 Hz."""
    from streamer.records.trip import Trip
    from streamer.replay import demo_trip

    return Trip.from_readings("demo", demo_trip.readings()).rows(slice(None, None, demo_trip.RATE_HZ))


@pytest.fixture(scope="session")
def altered():
    """A trip with new values in some rows of the given columns."""

    def alter(trip, rows=slice(None), **values):
        columns = {column: getattr(trip, column).copy() for column in values}
        for column, value in values.items():
            columns[column][rows] = value
        return replace(trip, **columns)

    return alter


@pytest.fixture(scope="session")
def chained():
    """Trips end to end on one clock, `gap_s` apart."""
    import numpy as np

    from streamer.records.trip import COLUMNS

    def chain(*trips, gap_s):
        moved, start_s = [], 0.0
        for trip in trips:
            moved.append(replace(trip, time_s=trip.time_s - trip.time_s[0] + start_s))
            start_s = moved[-1].time_s[-1] + gap_s
        return replace(trips[0], **{c: np.concatenate([getattr(trip, c) for trip in moved]) for c in COLUMNS})

    return chain
