"""emulate and --can as two processes, joined by a pair of pseudo-terminals; and on a real vcan0."""

import json
import os
import select
import subprocess
import threading
import tty
from pathlib import Path

import pytest

from streamer.estimation.model.model_file import shipped_models

# By its path, a model counts as trained on this car, so it is the same on a bus as in a replay.
OWN_MODEL = ("--model", shipped_models()["bmw-i3-60ah"])


@pytest.fixture
def cable():
    """The names of two ends of one bus, for python-can's serial interface."""
    (one, one_end), (other, other_end), stop = os.openpty(), os.openpty(), threading.Event()

    def carry():
        while not stop.is_set():
            for ready in select.select([one, other], [], [], 0.05)[0]:
                os.write(other if ready == one else one, os.read(ready, 4096))

    for end in (one_end, other_end):
        tty.setraw(end)
    threading.Thread(target=carry, daemon=True).start()
    yield [f"serial:{os.ttyname(end)}" for end in (one_end, other_end)]
    stop.set()


def rows(path):
    return (
        [json.loads(line) for line in path.read_text().splitlines(keepends=True) if line.endswith("\n")]
        if path.exists()
        else []
    )


@pytest.mark.parametrize("polled", [False, True], ids=["broadcast", "polled"])
def test_emulated_car_is_followed_recorded_and_goes_stale(
    cable, start_command, run_command, steady_trip, wait_until, tmp_path, polled
):
    output, record, trip = tmp_path / "out.jsonl", tmp_path / "trip.csv", steady_trip(range(25))
    record.write_text("an earlier recording")
    options = ("--speed", 5, "--no-mqtt", "--output", output, "--record", record, *OWN_MODEL, *["--poll"] * polled)
    listener = start_command("--can", cable[0], *options, *["--poll-again", 4] * polled)
    wait_until(lambda: list(tmp_path.glob("state-home/soc-stream/car/*.sqlite3")))
    assert run_command("emulate", trip, "--can", cable[1], "--speed", 5, *["--no-broadcast"] * polled).returncode == 0
    wait_until(lambda: rows(output) and rows(output)[-1]["status"] == "stale")
    listener.terminate()
    assert listener.wait(60) == 0
    *_, last, stale = rows(output)
    assert (last["vehicle"], last["voltage_v"], last["current_a"], last["battery_temp_c"]) == ("car", 375, -2, 20)
    assert (stale["soc_pct"], stale["seq"]) == (last["soc_pct"], last["seq"] + 1)

    assert record.read_text() == "an earlier recording"
    again = run_command("--replay", tmp_path / "trip-2.csv", "--speed", "max", "--no-mqtt", "--output", "-", *OWN_MODEL)
    assert json.loads(again.stdout.splitlines()[-1])["soc_pct"] == pytest.approx(last["soc_pct"], abs=0.5)


def test_missing_device_is_reported_and_gives_no_number(start_command, tmp_path):
    process = start_command("--can", f"serial:{tmp_path}/unplugged", "--no-mqtt", "--output", "-")
    assert "Model bmw-i3-60ah" in process.stderr.readline()
    assert "tried again every second" in process.stderr.readline()
    process.terminate()
    assert (process.wait(60), process.stdout.read()) == (0, "")


@pytest.mark.vcan
def test_real_vcan_with_the_link_going_down_and_up(system_program, spawn, start_command, wait_until, tmp_path):
    if not Path("/sys/class/net/vcan0").exists() or os.geteuid():
        pytest.skip("needs root, and a vcan0: ip link add vcan0 up type vcan")
    player, output, log = system_program("canplayer", "can-utils"), tmp_path / "out.jsonl", tmp_path / "car.log"
    log.write_text("".join(f"({k / 20:.6f}) vcan0 112#FA1FC70E3A72855F\n" for k in range(100)))
    process = start_command("--can", "vcan0", "--no-mqtt", "--output", output)
    playing = spawn([player, "-l", "i", "-I", log])
    wait_until(lambda: len(rows(output)) > 2, 600)
    playing.kill()
    subprocess.run(["ip", "link", "set", "vcan0", "down"], check=True)
    try:
        wait_until(lambda: rows(output)[-1]["status"] == "stale")
    finally:
        subprocess.run(["ip", "link", "set", "vcan0", "up"], check=True)
    stale = rows(output)[-1]
    spawn([player, "-l", "i", "-I", log])
    wait_until(lambda: rows(output)[-1]["seq"] > stale["seq"] + 1)
    process.terminate()
    assert process.wait(60) == 0
    assert "Network is down" in stale["reason"]
    assert (rows(output)[-1]["voltage_v"], rows(output)[-1]["bms_soc_pct"]) == (378.3, 57.0)
    assert "vcan0 is back" in process.stderr.read()


def test_recording_and_output_cannot_share_a_file(run_command, tmp_path):
    done = run_command("--demo", "--no-mqtt", "--record", tmp_path / "a.csv", "--output", tmp_path / "a.csv")
    assert (done.returncode, (tmp_path / "a.csv").exists()) == (2, False)
