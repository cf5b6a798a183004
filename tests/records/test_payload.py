import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from streamer.estimation.types import Sample
from streamer.records.payload import PayloadBuilder, as_stale, to_json
from streamer.records.reading import Reading

SAMPLE = Sample(0.0, 370.0, -12.5)


@pytest.fixture
def builder():
    return PayloadBuilder("car", start_unix_s=1000.0)


def disagreement(builder, estimate, car_figures):
    return [
        builder.build(replace(estimate, elapsed_s=float(second)), Reading(SAMPLE, figure))["bms_disagrees"]
        for second, figure in enumerate(car_figures)
    ]


def test_seq_rises_by_one_from_where_it_is_resumed(estimate):
    builder = PayloadBuilder("car", start_unix_s=0.0, next_seq=41)
    assert [builder.build(estimate, Reading(SAMPLE))["seq"] for _ in range(3)] == [41, 42, 43]


def test_time_is_the_trips_own_or_else_counts_from_the_start(builder, estimate):
    later = replace(estimate, elapsed_s=7.5)
    assert builder.build(later, Reading(SAMPLE))["time"] == 1007.5
    assert builder.build(later, Reading(SAMPLE, unix_time_s=0.0))["time"] == 0.0


def test_bounds_are_rounded_outwards(builder, estimate):
    payload = builder.build(replace(estimate, soc_low_pct=47.0009, soc_high_pct=53.0001), Reading(SAMPLE))
    assert (payload["soc_low_pct"], payload["soc_high_pct"]) == (47.0, 53.001)


def test_bounds_at_the_ends_stay_within_0_to_100(builder, estimate):
    payload = builder.build(replace(estimate, soc_low_pct=0.0, soc_high_pct=100.0), Reading(SAMPLE))
    assert (payload["soc_low_pct"], payload["soc_high_pct"]) == (0.0, 100.0)


def test_unknown_is_null_and_never_nan(builder, estimate):
    odd = replace(estimate, battery_temp_c=math.nan, voltage_v=math.inf)
    decoded = json.loads(to_json(builder.build(odd, Reading(SAMPLE, math.nan))))
    unknown = {key for key, value in decoded.items() if value is None}
    assert {"battery_temp_c", "voltage_v", "ambient_temp_c", "bms_soc_pct", "bms_disagrees"} <= unknown


def test_brief_excursions_are_no_disagreement(builder, estimate):
    assert set(disagreement(builder, estimate, ([60.0] * 20 + [53.0]) * 5)) == {False}


def test_car_disagrees_from_30_s_outside_until_it_is_back(builder, estimate):
    assert disagreement(builder, estimate, [0.0] * 32 + [50.0]) == [False] * 30 + [True, True, False]


def test_missing_car_figure_does_not_end_a_disagreement(builder, estimate):
    assert disagreement(builder, estimate, [60.0] * 31 + [None, 60.0])[-3:] == [True, None, True]


def trust(builder, estimate, car_figures, step_s=1.0):
    return [
        builder.build(replace(estimate, elapsed_s=k * step_s), Reading(SAMPLE, figure))["trusted"]
        for k, figure in enumerate(car_figures)
    ]


def test_car_that_plainly_disagrees_withdraws_trust_at_once_until_it_agrees(builder, estimate):
    assert trust(builder, estimate, [50.0, 55.0, None, 53.5, 53.0], 2) == [True, False, False, False, True]


def test_figures_that_take_turns_do_not_switch_trust(builder, estimate):
    assert trust(builder, estimate, [60.0, 50.0] * 3 + [50.0] * 4) == [False] * 9 + [True]


def test_figure_that_grazes_a_bound_withdraws_trust_once_it_counts_as_disagreeing(builder, estimate):
    assert trust(builder, estimate, [53.5] * 32) == [True] * 30 + [False] * 2


def test_word_of_a_car_that_no_longer_sends_its_figure_stands_for_half_an_hour(builder, estimate):
    assert trust(builder, estimate, [60.0, None, None], step_s=1000) == [False, False, True]


@pytest.mark.parametrize("why", ["ignore_car_soc", "car_soc_faulty"])
def test_figure_that_is_ignored_or_faulty_has_no_say(builder, estimate, why):
    assert all(trust(replace(builder, **{why: True}), estimate, [60.0] * 40))


def test_every_key_is_in_the_manual(payload):
    manual = (Path(__file__).parents[2] / "docs/reference/mqtt.md").read_text()
    assert [key for key in payload if f"`{key}`" not in manual] == []


def test_impossible_figure_of_the_car_is_unknown(estimate):
    built = PayloadBuilder("car", 0.0).build(estimate, Reading(Sample(0.0, 370.0, -12.5), 900.0))
    assert (built["bms_soc_pct"], built["bms_disagrees"]) == (None, None)


def test_each_releases_keys_come_after_those_before(payload):
    assert list(payload.items())[-14:-11] == [("reason", None), ("model", "pack"), ("trusted", True)]
    health = ["soh_pct", "soh_low_pct", "soh_high_pct"]
    assert list(payload)[-11:-4] == ["activity", "display_soc_pct", *health, "time_to_target_s", "time_to_empty_s"]
    assert list(payload)[-4:] == ["basis", "age_s", "charged_kwh", "discharged_kwh"]


@pytest.mark.parametrize(
    ("low_pct", "high_pct", "status", "trusted"),
    [(45, 55, "ok", True), (44.99, 51, "ok", False), (49, 55.01, "ok", False), (49, 51, "degraded", False)],
)
def test_trusted_needs_ok_and_each_bound_within_5_points(builder, estimate, low_pct, high_pct, status, trusted):
    varied = replace(estimate, soc_low_pct=low_pct, soc_high_pct=high_pct, status=status)
    assert builder.build(varied, Reading(SAMPLE))["trusted"] is trusted


def test_stale_copy_is_not_trusted_and_leaves_the_original(payload):
    changes = {"status": "stale", "reason": "asleep", "trusted": False, "basis": "held"}
    assert as_stale(payload, "asleep") == payload | changes
    assert payload["trusted"]


@pytest.mark.parametrize("name", ["plain", "v\u00e4n", "v\udce4n", 'a"\n\\'])
def test_any_models_name_gives_one_line_of_ascii(builder, estimate, name):
    text = to_json(builder.build(replace(estimate, model=name), Reading(SAMPLE)))
    assert text.isascii() and "\n" not in text
    assert json.loads(text)["model"] == name
