import asyncio
import io

import pytest
from rich.console import Console

from streamer.sinks import present
from streamer.sinks.plain_lines import describe
from streamer.sinks.terminal import TerminalView, open_terminal
from streamer.sinks.wording import trust


def draw(payload, title="car", width=80):
    view, screen = TerminalView(title), io.StringIO()
    asyncio.run(view.send(payload))
    Console(file=screen, width=width).print(view)
    return screen.getvalue()


@pytest.mark.parametrize("show", [draw, describe])
def test_view_gives_soc_with_outward_bounds_and_the_reason(show, payload):
    changes = {"soc_low_pct": 47.09, "soc_high_pct": 53.01, "status": "degraded", "reason": "[red]cold"}
    text = show(payload | changes | {"bms_soc_pct": 61.0, "bms_disagrees": True})
    for part in ("50.0 %", "47.0 to 53.1", "degraded: [red]cold", "61.0 %, outside the bounds"):
        assert part in text


def test_file_name_is_neither_markup_nor_terminal_codes(payload):
    text = draw(payload, title="[/bold]\x1b[2J.csv")
    assert "[/bold]" in text
    assert "\x1b" not in text


@pytest.mark.parametrize("soc_pct", [0.0, 50.0, 100.0])
@pytest.mark.parametrize("width", [60, 200])
def test_gauge_keeps_to_one_line(payload, soc_pct, width):
    exact = payload | dict.fromkeys(("soc_pct", "soc_low_pct", "soc_high_pct"), soc_pct)
    text = draw(exact, width=width)
    assert len([line for line in text.splitlines() if set(line) & set("█▒·")]) == 1
    assert "▒" in text


@pytest.mark.parametrize("show", [draw, describe])
def test_view_names_the_model_and_says_whether_it_is_trusted(show, payload):
    trusted, wide = show(payload | {"model": "van\x1b7"}), show(payload | {"trusted": False})
    assert "van7" in trusted
    assert ("trusted" in trusted, "not trusted" in trusted, "not trusted" in wide) == (True, False, True)


@pytest.mark.parametrize("show", [draw, describe])
def test_view_gives_the_dashboard_and_activity_only_where_known(show, payload):
    known = payload | {"display_soc_pct": 43.6, "activity": "charging"}
    assert all(part in show(known).lower() for part in ("dashboard", "44 %", "charging"))
    unknown = show(payload | {"display_soc_pct": None, "activity": None}).lower()
    assert not any(part in unknown for part in ("dashboard", "activity", "none"))


@pytest.mark.parametrize("show", [draw, describe])
@pytest.mark.parametrize(
    ("basis", "age_s", "words"),
    [
        ("charger", 7200, "Counted from the wallbox; the car was last heard 2 h ago"),
        ("charger", 5400, "Counted from the wallbox; the car was last heard 1 h 30 min ago"),
        ("held", None, "Carried forward  "),
        ("held", 42, "Carried forward; the car was last heard 42 s ago"),
        ("held", 3 * 86_400, "Carried forward; the car was last heard 3 days ago"),
    ],
)
def test_view_says_what_an_estimate_without_a_sample_rests_on(show, payload, basis, age_s, words):
    text = show(payload | {"basis": basis, "age_s": age_s, "voltage_v": None, "current_a": None})
    assert words in text
    assert not any(part in text for part in (" V", "None"))


@pytest.mark.parametrize("show", [draw, describe])
def test_payload_of_an_earlier_release_is_from_the_battery(show, payload):
    assert show({key: value for key, value in payload.items() if key not in ("basis", "age_s")}) == show(payload)


def test_terminal_follows_the_present_between_estimates(payload, monkeypatch, capsys):
    monkeypatch.setattr(present, "REFRESH_S", 0.01)

    async def watch():
        asked = asyncio.Event()

        def later():
            asked.set()
            return payload | {"soc_pct": 52.0, "basis": "held", "age_s": 600.0, "trusted": False}

        async with open_terminal("car", present=later) as view:
            await view.send(payload)
            await asked.wait()

    asyncio.run(watch())
    text = capsys.readouterr().err
    assert all(part in text for part in ("52.0 %", "last heard 10 min ago", "not trusted"))


@pytest.mark.parametrize("show", [draw, describe])
@pytest.mark.parametrize("key", ["vehicle", "model", "reason"])
def test_no_text_of_a_payload_steers_the_terminal(show, payload, key):
    assert not set(show(payload | {key: "a\x1b[2J\x9b\x07\r\u202eb"})) & set("\x1b\x9b\x07\r\u202e")


@pytest.mark.parametrize(("car_pct", "why"), [(None, "too wide"), (50.0, "too wide"), (10.0, "the car disagrees")])
def test_terminal_says_why_an_ok_estimate_is_not_trusted(payload, car_pct, why):
    assert trust(payload | {"trusted": False, "bms_soc_pct": car_pct}).endswith(why)
