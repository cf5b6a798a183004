import argparse
import errno
import json
import math
import os
import re
from html import escape
from itertools import islice

import pytest

from streamer import Estimator, InputError, load_model
from streamer.cli import evaluate
from streamer.cli.flags.commands import add_evaluate
from streamer.replay import demo_trip

READINGS = list(islice(demo_trip.readings(), 300))


def write_trip(path):
    path.parent.mkdir(exist_ok=True)
    rows = ["time_s,voltage_v,current_a,battery_temp_c,ambient_temp_c,soc_pct"]
    for reading in READINGS:
        s = reading.sample
        values = (s.time_s, s.voltage_v, s.current_a, s.battery_temp_c, s.ambient_temp_c, reading.reference_soc_pct)
        rows.append(",".join(map(str, values)))
    path.write_text("\n".join(rows))
    return path


@pytest.fixture
def trip(tmp_path):
    return write_trip(tmp_path / "trip.csv")


@pytest.fixture
def command(capsys):
    def run(*arguments):
        parser = argparse.ArgumentParser()
        add_evaluate(parser)
        assert evaluate.run(parser.parse_args(map(str, arguments))) == 0
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("initial_soc_pct", [None, 77.0])
def test_json_scores_what_a_subscriber_would_hold(command, trip, initial_soc_pct):
    estimator, held, squares = Estimator(load_model("bmw-i3-60ah"), initial_soc_pct=initial_soc_pct), None, []
    for reading in READINGS:
        if held := estimator.step(reading.sample) or held:
            squares.append((held.soc_pct - reading.reference_soc_pct) ** 2)
    result = json.loads(command(trip, "--json", *(["--initial-soc", initial_soc_pct] if initial_soc_pct else [])))
    assert (result["schema"], result["initial_soc_pct"]) == (1, initial_soc_pct)
    assert result["trips"] == [{"name": "trip.csv", **result["pooled"]}]
    assert result["pooled"]["fused"]["rmse_pct"] == pytest.approx(math.sqrt(sum(squares) / len(squares)))


def test_table_tells_apart_trips_of_the_same_name_and_pools_them(command, tmp_path):
    paths = [write_trip(tmp_path / folder / "trip.csv") for folder in ("may", "june")]
    table = command(*paths)
    assert all(str(path) in table for path in paths)
    assert "All 2 trips pooled" in table
    assert re.findall(r"^([a-z]+)  ", table, re.MULTILINE) == ["fused", "forest", "counter", "circuit"] * 3


@pytest.mark.filterwarnings("error")
def test_report_stands_alone_and_file_names_stay_text(command, tmp_path):
    name = '<b>"R&D" [red] $x_{$ 電池\x1b.csv'
    shown = name.replace("\x1b", r"\x1b")
    assert shown in command(write_trip(tmp_path / name), "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"<h2>{escape(shown)}</h2>" in page
    assert "R&D" not in page
    assert re.findall(r'(?:src|href)="(#|[^,"]*)', page) == [
        "data:image/png;base64",
        "#",
        *["data:image/png;base64"] * 2,
    ]
    assert "Importance of each input" in page


def test_report_never_overwrites_a_trip(command, trip):
    before = trip.read_bytes()
    with pytest.raises(InputError, match=r"ends in \.html"):
        command("--report", trip, trip)
    assert trip.read_bytes() == before


def test_missing_report_folder_is_refused_before_any_trip_is_read(command, tmp_path):
    with pytest.raises(InputError, match="no folder"):
        command(tmp_path / "absent.csv", "--report", tmp_path / "absent" / "report.html")


def test_figures_are_printed_even_if_the_report_cannot_be_written(command, trip, tmp_path, capsys):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(InputError, match="that you can write to"):
        command(trip, "--report", tmp_path / "report.html")
    assert "RMSE" in capsys.readouterr().out


@pytest.mark.parametrize("value", ["-1", "101", "nan"])
def test_impossible_starting_soc_is_refused(command, trip, value):
    with pytest.raises(InputError, match="0 to 100"):
        command(trip, "--initial-soc", value)


def test_misleading_and_ok_shares_are_in_the_table_the_json_and_the_report(command, trip, tmp_path):
    fused = json.loads(command(trip, "--json", "--report", tmp_path / "report.html"))["pooled"]["fused"]
    assert list(fused.items())[-2:] == [("misleading_pct", 0), ("ok_pct", 100)]
    headings, figures = (line.split()[-2:] for line in command(trip).splitlines()[1:3])
    assert (headings, figures) == (["Mislead", "ok"], ["0.0", "100.0"])
    assert "Misleading %" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_report_opens_with_the_verdict(command, trip, tmp_path):
    command(trip, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index('class="verdict') < page.index("What next?") < page.index("<table>")


def test_old_report_stays_when_the_disk_is_full(command, trip, tmp_path, monkeypatch):
    def no_room(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    report = tmp_path / "report.html"
    report.write_text("old")
    monkeypatch.setattr(os, "fsync", no_room)
    with pytest.raises(InputError, match="Make room"):
        command(trip, "--report", report)
    assert report.read_text() == "old"
    assert list(tmp_path.glob("*report*")) == [report]
