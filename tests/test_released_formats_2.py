"""Files as 0.2.0 wrote them, from the same made-up minute as those of the first release. They are never rewritten."""

import shutil
from pathlib import Path

import pytest

from streamer import Estimator, Sample, load_model
from streamer.learning.history import History, read_rows
from streamer.learning.learner import learnt_model
from streamer.records.nameplate import Nameplate
from streamer.sources.live.gateways.feed import Feed
from streamer.sources.live.gateways.mapping import load_gateway

SECOND = Path(__file__).parent / "released/2"
MODEL = SECOND.parent / "1/model.npz"
SAVED_SOC_PCT = pytest.approx(55.6, abs=0.5)


def test_snapshot_opens_whole():
    estimator = Estimator(load_model(MODEL))
    estimator.restore((SECOND / "estimator.snapshot").read_bytes())
    estimate = estimator.step(Sample(60.0, 375.0, -2.0, 20.0, 15.0))
    assert (estimate.elapsed_s, estimate.soc_pct, estimator.outlook.driven_s) == (60, SAVED_SOC_PCT, 61)


def test_what_was_learnt_opens_whole():
    model = learnt_model(SECOND / "learnt", load_model(MODEL))
    assert (model.name, model.given_capacity, model.noise.jump_share) == ("car-learnt-1", True, 0.5)
    [spell] = History(SECOND / "learnt/history").spells()
    assert read_rows(spell.path)[0].tolist() == (1.7e9, 375, -30, 20, 15, 56, 55, 0)


def test_mapping_opens_whole():
    gateway = load_gateway(str(SECOND / "gateway.toml")).at("van/battery")
    feed = Feed(gateway, Nameplate(60.0))
    feed.take(gateway.inputs[0], b'{"pack": {"volts": 375}, "milliamperes": 2000}', 0.0)
    assert [each.sample for each in feed.due(1.0)] == [Sample(0.0, 375.0, -2.0)]
    assert gateway.inputs[1].topic == "van/status"


def test_killed_fleet_delivers_what_was_unsent_and_answers_what_was_not_answered(
    start_command, mosquitto, subscribe, wait_until, tmp_path
):
    shutil.copy(SECOND / "fleet.sqlite3", tmp_path)
    subscriber = subscribe(mosquitto.port)
    options = ("--mqtt", mosquitto.url, "--state-dir", tmp_path, "--http", 0, "--workers", 1)
    start_command("fleet", "--model", MODEL, *options)
    wait_until(lambda: len(subscriber.texts("car/estimates")) == 2)
    unsent, answered = subscriber.payloads("car/estimates")
    assert (unsent, answered["seq"], answered["soc_pct"]) == ({"seq": 59}, 60, SAVED_SOC_PCT)
