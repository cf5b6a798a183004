import argparse
import logging

import pytest

from streamer import InputError, load_model
from streamer.cli.flags.commands import add_fleet, add_spark
from streamer.cli.options import assignment_options, config
from streamer.estimation.model.model_file import save_model

OTHER = load_model("bmw-i3-60ah")
OWN = OTHER.on_own_battery()


def table(ids, model="van.npz"):
    return f'[[vehicles]]\nids = {ids}\nmodel = "{model}"\n'


@pytest.fixture(params=[(add_fleet, []), (add_spark, ["in", "--out", "out"])], ids=["fleet", "spark"])
def assign(request, tmp_path):
    def run(text):
        (add_flags, arguments), parser = request.param, argparse.ArgumentParser()
        save_model(OWN, tmp_path / "van.npz")
        (tmp_path / "fleet.toml").write_text(text)
        add_flags(parser)
        namespace = config.parse(parser, [*arguments, "--config", str(tmp_path / "fleet.toml")])
        return assignment_options.from_arguments(namespace)

    return run


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (table(["van7"]), OWN),
        (table(["van7"]) + table(["van*"]), OWN),
        (table(["van*"]), OTHER),
        (table(["van[7]"]), OTHER),
        (table(["van7", "van8"]), OTHER),
        (table(["van7"]) + table(["van8"]) + "capacity_ah = 60", OTHER),
        (table(["van7"], "bmw-i3-60ah"), OTHER),
        ('model = "van.npz"', OTHER),
    ],
)
def test_trained_model_keeps_its_bounds_only_for_one_named_vehicle(assign, text, expected):
    assignments = assign(text)
    assert assignments.model_for("van7").other_battery_pct == expected.other_battery_pct
    assert assignments.model_for("van8").other_battery_pct == OTHER.other_battery_pct > 0


def test_generic_model_keeps_its_own_uncertainty(assign):
    model = assign('model = "lfp"\ncells = 16\ncapacity-ah = 100').default
    assert (model.rest_sigmas_v == load_model("lfp", cells=16, capacity_ah=100).rest_sigmas_v).all()


def test_each_model_is_named_at_the_start(assign, caplog):
    with caplog.at_level(logging.INFO, "streamer"):
        assign(table(["van7"]))
    own, others = caplog.messages
    assert own.startswith("For van7: model bmw-i3-60ah (96 in series")
    assert ("its own battery" in own, "another battery" in others) == (True, True)


def test_max_error_reaches_each_vehicle(assign):
    assert assign("max-error = 2.5").new_vehicle("van7").tracker.payloads.max_error_pct == 2.5


def test_table_takes_kwh_and_the_dashboards_scale(assign):
    pack = table(["van7"], "nmc") + "cells = 96\ncapacity_kwh = 40\n"
    nameplate = assign(pack + 'display_scale = "5:95"').nameplate_for("van7")
    assert (nameplate.rated_ah, nameplate.display.full_pct) == (pytest.approx(40_000 / 96 / 3.75, rel=0.03), 95)
    for line, complaint in (("capacity_ah = 100", "Keep one"), ('display_scale = "95:5"', "line 6: display_scale")):
        with pytest.raises(InputError, match=complaint):
            assign(pack + line)
