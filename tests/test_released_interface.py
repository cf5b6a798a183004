"""What scripts are written against. A later release may add to it, but neither remove nor reorder.

The facts in released/1/interface.json were observed on commit 37a723c, and are never rewritten.
"""

import argparse
import csv
import dataclasses
import http.client
import importlib
import inspect
import json
import re
import time
from pathlib import Path

import pytest

import streamer
from streamer.cli import main

RELEASED = json.loads((Path(__file__).parent / "released/1/interface.json").read_text(encoding="utf-8"))
NEEDS_SPARK = "needs the spark extra: .venv/bin/pip install -e '.[spark]'"


def assert_begins_with(found, released):
    assert list(found)[: len(released)] == released


def assert_includes(found, released):
    assert {name: found.get(name) for name in released} == released


def arguments_of(command, monkeypatch):
    """Each flag of a command, and each positional argument by its place."""
    parsers = []
    monkeypatch.setattr(argparse.ArgumentParser, "print_help", lambda parser: parsers.append(parser))
    monkeypatch.setattr(main, "_configure_logging", lambda: None)
    with pytest.raises(SystemExit):
        main.main([*command.split()[1:], "--help"])
    (parser,) = parsers
    assert parser.prog == command
    positional = [action for action in parser._actions if not action.option_strings]
    return {
        name: {
            "values": 1 if action.nargs is None else action.nargs,
            "required": action.required,
            "repeatable": isinstance(action, argparse._AppendAction),
            "choices": action.choices and list(action.choices),
        }
        for action in parser._actions
        for name in action.option_strings or [f"argument {positional.index(action) + 1}"]
    }


def parameters_of(function):
    """Each as [name, kind], and then its default if it has one."""
    return [
        [each.name, each.kind.name.lower(), *([] if each.default is each.empty else [each.default])]
        for each in inspect.signature(function).parameters.values()
    ]


def public(name):
    module, _, attributes = name.partition(":")
    found = importlib.import_module(module)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def served_address(process):
    return next(found[1] for line in process.stderr if (found := re.search(r"http://([^/]+)", line)))


def fetch(address, route):
    connection = http.client.HTTPConnection(address, timeout=60)
    connection.request("GET", route)
    response = connection.getresponse()
    answer = [response.status, response.headers.get_content_type()], response.read().decode()
    connection.close()
    return answer


def assert_serves(address, released):
    assert {route: fetch(address, route)[0] for route in released} == released


def assert_published(subscriber, late_subscriber, released, wait_until):
    """A subscriber that comes afterwards gets only what is retained."""
    qos = {message.topic: message.qos for message in subscriber.messages}
    late_subscriber.client.publish("soc-stream/test/end", "end", qos=1)
    wait_until(lambda: late_subscriber.texts("end"))
    retained = {message.topic for message in late_subscriber.messages}
    assert_includes({topic: {"qos": qos[topic], "retained": topic in retained} for topic in qos}, released)
    for level in ("estimates", "state"):
        assert_begins_with(subscriber.payloads(level)[0], RELEASED["payload_keys"])
    assert subscriber.texts("car/availability")[0] == "online"


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_command_takes_its_released_arguments(command, monkeypatch):
    found, released = arguments_of(command, monkeypatch), RELEASED["commands"][command]
    assert set(released) - set(found) == set()
    for name, was in released.items():
        now = found[name]
        assert now["values"] == was["values"], name
        assert now["repeatable"] >= was["repeatable"], name
        assert now["choices"] is None or (was["choices"] and set(was["choices"]) <= set(now["choices"])), name
    required = {name for name, was in released.items() if was["required"]}
    assert {name for name, now in found.items() if now["required"]} <= required


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv"])
def test_output_file_begins_with_the_released_keys(name, run_command, steady_trip, tmp_path):
    output = tmp_path / name
    run_command("--replay", steady_trip(range(3)), "--speed", "max", "--no-mqtt", "--output", output)
    lines = output.read_text().splitlines()
    first = next(csv.DictReader(lines)) if output.suffix == ".csv" else json.loads(lines[0])
    assert_begins_with(first, RELEASED["payload_keys"])
    assert int(first["schema"]) == 1


def test_spark_schema_begins_with_the_released_columns():
    pytest.importorskip("pyspark", reason=NEEDS_SPARK)
    assert_begins_with(public("streamer.fleet.spark:SCHEMA").split(", "), RELEASED["spark_columns"])


def test_stream_publishes_its_topics_and_home_assistant_ids(run_command, steady_trip, mosquitto, subscribe, wait_until):
    subscriber, trip = subscribe(mosquitto.port), steady_trip(range(3))
    run_command("--replay", trip, "--speed", "max", "--id", "car", "--mqtt", mosquitto.url, "--home-assistant")
    wait_until(lambda: subscriber.texts("availability")[-1:] == ["offline"])
    assert_published(subscriber, subscribe(mosquitto.port), RELEASED["stream_topics"], wait_until)

    config = subscriber.payloads("config")[0]
    assert_includes(config | config["device"], RELEASED["home_assistant_device"])
    entities = {key: [each["platform"], each.get("unique_id")] for key, each in config["components"].items()}
    assert_includes(entities, RELEASED["home_assistant_entities"])


def test_page_serves_its_routes(start_command, steady_trip):
    address = served_address(start_command("--replay", steady_trip(range(600)), "--no-mqtt", "--web", 0))
    assert_serves(address, RELEASED["page_routes"])
    assert_begins_with(json.loads(fetch(address, "/update")[1]), RELEASED["page_update_keys"])


def test_fleet_keeps_its_topics_routes_and_metrics(start_command, mosquitto, subscribe, wait_until):
    subscriber = subscribe(mosquitto.port)
    process = start_command("fleet", "--mqtt", mosquitto.url, "--workers", 1, "--http", 0)
    address = served_address(process)
    next(line for line in process.stderr if "subscribed" in line)
    sample = {"time_s": time.time(), "voltage_v": 375, "current_a": -2}
    subscriber.client.publish("soc-stream/car/samples", json.dumps(sample), qos=1)
    wait_until(lambda: subscriber.texts("car/availability") and subscriber.texts("state"))
    assert_published(subscriber, subscribe(mosquitto.port), RELEASED["fleet_topics"], wait_until)

    assert_serves(address, RELEASED["fleet_routes"])
    assert_begins_with(json.loads(fetch(address, "/health")[1]), RELEASED["fleet_health_keys"])
    metrics = dict(re.findall(r"^# TYPE (\w+) (\w+)$", fetch(address, "/metrics")[1], re.MULTILINE))
    assert_includes(metrics, RELEASED["fleet_metrics"])


def test_package_exports_its_names():
    assert set(RELEASED["exports"]) <= set(streamer.__all__) & set(dir(streamer))
    assert issubclass(streamer.InputError, ValueError)
    assert streamer.Estimator(streamer.load_model("bmw-i3-60ah")).refusal is None


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_calls_still_fit(name):
    if "spark" in name:
        pytest.importorskip("pyspark", reason=NEEDS_SPARK)
    found, released = parameters_of(public(name)), RELEASED["signatures"][name]
    assert_begins_with(found, released)
    assert [each[0] for each in found[len(released) :] if len(each) == 2] == [], "a new parameter needs a default"


@pytest.mark.parametrize("name", RELEASED["fields"])
def test_dataclass_begins_with_its_released_fields(name):
    assert_begins_with([field.name for field in dataclasses.fields(public(name))], RELEASED["fields"][name])


def test_models_load_and_save_through_the_folders_earlier_name(tmp_path):
    from streamer.estimation.battery.model import Model
    from streamer.estimation.battery.model_file import load_model, save_model

    save_model(load_model("bmw-i3-60ah"), tmp_path / "pack.npz")
    assert isinstance(streamer.load_model(tmp_path / "pack.npz"), Model)
