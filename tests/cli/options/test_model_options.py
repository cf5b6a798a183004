import argparse
import json
from dataclasses import replace

import pytest

from streamer import load_model
from streamer.cli.flags import shared
from streamer.cli.options import model_options
from streamer.estimation.model.model_file import save_model
from streamer.sources.files.recording import open_recording
from streamer.sources.files.trip_settings import TripOptions

PLAIN = "time_s,voltage_v,current_a\n0,375,-2\n"
I3_DATA_SET = (
    "Time [s];Regenerative Braking Signal ;Battery Voltage [V];Battery Current [A];max. Battery Temperature [C];"
    "displayed SoC [%];Heating Power CAN [kW]\n0;0;375;-2;20;60;0\n"
)
OWN, OTHER = "bounds for its own battery", "bounds for another battery of its type"


def leafspy(ahr):
    rows = (f"150,550000,{ahr},365.0,8.0,18.0,{1_600_000_000 + 10 * k}\n" for k in range(12))
    return "Gids,SOC,AHr,Pack Volts,Pack Amps,Pack T1 C,epoch time\n" + "".join(rows)


@pytest.fixture
def choose(tmp_path):
    def run(text, *flags, demo=False):
        parser = argparse.ArgumentParser()
        shared.add_battery(parser)
        namespace, path = parser.parse_args(map(str, flags)), tmp_path / "TripB29.csv"
        path.write_text(text)
        recording = open_recording(path, TripOptions(), model_options.profile_of(namespace))
        list(recording.readings)
        return model_options.from_arguments(namespace, None if demo else recording, demo=demo)

    return run


@pytest.mark.parametrize(
    ("text", "flags", "bounds"),
    [
        (I3_DATA_SET, (), OTHER),
        (I3_DATA_SET, ("--model", "bmw-i3-60ah"), OTHER),
        (I3_DATA_SET, ("--capacity-ah", 94), OTHER),
        (I3_DATA_SET, ("--vehicle", "bmw-i3-94ah"), "generic bounds"),
        (PLAIN, (), OTHER),
    ],
)
def test_shipped_model_never_has_its_own_bounds_on_a_recording(choose, text, flags, bounds):
    assert model_options.describe(choose(text, *flags).model).endswith(bounds)


def test_demo_is_the_models_own_battery(choose):
    choice = choose(PLAIN, demo=True)
    assert (choice.model.other_battery_pct, choice.remark) == (0, "")


def test_trained_file_keeps_its_own_bounds(choose, tmp_path):
    save_model(load_model("bmw-i3-60ah").on_own_battery(), tmp_path / "mine.npz")
    assert model_options.describe(choose(PLAIN, "--model", tmp_path / "mine.npz").model).endswith(OWN)


def test_model_of_little_data_is_said_to_have_widened_bounds(choose, tmp_path):
    save_model(replace(load_model("bmw-i3-60ah"), card={"thin": ["0.3 hours, of 2"]}), tmp_path / "thin.npz")
    line = model_options.describe(choose(PLAIN, "--model", tmp_path / "thin.npz").model)
    assert "bounds widened" in line
    assert "another battery" not in line


def test_default_is_said_to_be_assumed_unless_it_was_asked_for(choose):
    assert "--vehicle or --model" in choose(PLAIN).remark
    assert "assumed" not in choose(PLAIN, "--vehicle", "bmw-i3-60ah").remark


@pytest.mark.parametrize(
    ("ahr", "capacity_ah"), [(540000, 66), (670000, 66), (740000, 82), (1100000, 115), (9990000, 176), ("none", 66)]
)
def test_leafspy_log_gets_the_leaf_that_can_hold_its_capacity(choose, ahr, capacity_ah):
    model = choose(leafspy(ahr)).model
    assert (model.generic, model.capacity_ah) == (True, capacity_ah)


def test_option_wins_over_a_leafspy_log(choose):
    choice = choose(leafspy(540000), "--vehicle", "nissan-leaf-40kwh")
    assert (choice.model.capacity_ah, choice.warning) == (115, "")


@pytest.mark.parametrize(
    "command", [("evaluate", "--json"), ("--speed", "max", "--no-mqtt", "--output", "-", "--replay")]
)
def test_leafspy_log_with_no_options_names_the_leaf_profiles(run_command, tmp_path, command):
    (tmp_path / "log.csv").write_text(leafspy(540000))
    done = run_command(*command, tmp_path / "log.csv")
    assert json.JSONDecoder().raw_decode(done.stdout)[0]["model"] == "nmc"
    assert "nissan-leaf-24kwh, nissan-leaf-30kwh" in done.stderr
    assert "Model nmc (96 in series, 66 Ah), with generic bounds" in done.stderr


def test_capacity_in_kwh_is_divided_by_the_packs_mean_voltage(choose):
    choice = choose(PLAIN, "--model", "nmc", "--cells", 96, "--capacity-kwh", 64)
    assert choice.model.capacity_ah == choice.nameplate.rated_ah == pytest.approx(64_000 / 96 / 3.75, rel=0.02)


def test_profile_gives_its_curve_and_says_how_it_was_checked(choose):
    curved, paper = (choose(PLAIN, "--vehicle", name) for name in ("hyundai-kia-64kwh", "peugeot-e-208"))
    assert curved.model.shift_sigma_pct < paper.model.shift_sigma_pct / 2
    assert ("real replies" in curved.remark, "only on paper" in paper.remark) == (True, True)
