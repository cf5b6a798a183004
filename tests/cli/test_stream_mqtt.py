"""The streaming command as a process, with real brokers."""

import json
import signal
import subprocess

import pytest


def await_message(process, words):
    return next(line for line in process.stderr if words in line)


def test_real_trip_reaches_a_subscriber_whole(data_dir, mosquitto, subscribe, run_command, wait_until):
    subscriber = subscribe(mosquitto.port)
    trip = next((data_dir / "bmw_i3" / "test").glob("TripB29.csv*"))
    done = run_command("--replay", trip, "--speed", "max", "--mqtt", mosquitto.url, "--id", "i3", "--output", "-")
    assert done.returncode == 0
    wait_until(lambda: "offline" in subscriber.texts("i3/availability"))
    assert subscriber.texts("i3/estimates") == done.stdout.splitlines()
    received = subscriber.payloads("i3/estimates")
    assert len(received) == pytest.approx(received[-1]["elapsed_s"], abs=2)
    assert all(0 <= row["soc_low_pct"] <= row["soc_pct"] <= row["soc_high_pct"] <= 100 for row in received)
    assert any(row["bms_soc_pct"] is not None for row in received)


def test_running_local_broker_is_used_by_default(mosquitto, subscribe, run_command, steady_trip, wait_until):
    subscriber = subscribe(mosquitto.port)
    done = run_command("--replay", steady_trip(range(5)), "--speed", "max")
    assert done.returncode == 0
    assert "embedded" not in done.stderr
    wait_until(lambda: any(row["elapsed_s"] == 4 for row in subscriber.payloads("replay/estimates")))


def test_embedded_broker_serves_a_slow_subscriber_to_the_end(
    start_command, steady_trip, subscribe, free_port, wait_until, tmp_path
):
    output = tmp_path / "out.jsonl"
    process = start_command("--replay", steady_trip(range(600)), "--speed", "max", "--output", output)
    await_message(process, "for a subscriber")
    subscriber = subscribe(free_port, delay_s=0.002)
    assert process.wait(60) == 0
    wait_until(lambda: "offline" in subscriber.texts("availability"))
    assert subscriber.texts("estimates") == output.read_text().splitlines()
    assert "Traceback" not in process.stderr.read()


def test_printed_subscribe_command_works(system_program, start_command, steady_trip, spawn):
    system_program("mosquitto_sub", "mosquitto-clients")
    process = start_command("--replay", steady_trip(range(50)), "--speed", "max")
    command = await_message(process, "Subscribe with: ").partition("Subscribe with: ")[2]
    subscriber = spawn(["sh", "-c", f"exec {command.strip()} -W 60"], stdout=subprocess.PIPE, text=True)
    lines = iter(subscriber.stdout.readline, "soc-stream/replay/availability offline\n")
    seqs = []
    for line in lines:
        topic, text = line.split(" ", 1)
        if topic.endswith("/estimates"):
            seqs.append(json.loads(text)["seq"])
    assert process.wait(60) == 0
    assert len(seqs) >= 48
    assert seqs == list(range(len(seqs)))


def test_signal_at_full_speed_delivers_all_that_was_written(
    broker, subscribe, start_command, steady_trip, wait_until, tmp_path
):
    subscriber, output = subscribe(broker.port), tmp_path / "out.jsonl"
    trip = steady_trip(range(100_000))
    process = start_command("--replay", trip, "--speed", "max", "--mqtt", broker.url, "--output", output)
    wait_until(lambda: len(subscriber.messages) > 100)
    process.terminate()
    assert process.wait(60) == 0
    wait_until(lambda: "offline" in subscriber.texts("availability"))
    assert subscriber.texts("estimates") == output.read_text().splitlines()
    assert subscriber.texts("state")[-1] == subscriber.texts("estimates")[-1]


def test_killed_stream_goes_offline_by_its_last_will(broker, subscribe, start_command, steady_trip, wait_until):
    subscriber = subscribe(broker.port)
    process = start_command("--replay", steady_trip(range(600)), "--mqtt", broker.url)
    wait_until(lambda: subscriber.texts("availability") == ["online"])
    process.kill()
    wait_until(lambda: subscriber.texts("availability") == ["online", "offline"])
    late = subscribe(broker.port)
    wait_until(lambda: late.texts("availability") == ["offline"])


def test_signal_while_waiting_for_a_subscriber_stops_cleanly(start_command, steady_trip):
    process = start_command("--replay", steady_trip(range(50)), "--speed", "max")
    await_message(process, "for a subscriber")
    process.send_signal(signal.SIGINT)
    assert (process.wait(60), process.stderr.read()) == (0, "")


def test_unreachable_broker_is_exit_1(run_command, steady_trip, free_port):
    done = run_command("--replay", steady_trip(range(5)), "--mqtt", f"mqtt://127.0.0.1:{free_port}")
    model, message = done.stderr.splitlines()
    assert "Model" in model
    assert done.returncode == 1
    assert f"127.0.0.1:{free_port}: cannot connect" in message


def test_replay_that_cannot_deliver_is_exit_1(mosquitto, start_command, steady_trip):
    process = start_command("--replay", steady_trip(range(100_000)), "--speed", "max", "--mqtt", mosquitto.url)
    await_message(process, "SOC")
    mosquitto.process.kill()
    assert process.wait(60) == 1
    first, *_, last = [line for line in process.stderr if "SOC" not in line]
    assert "lost the broker" in first
    assert "estimates were not delivered" in last
