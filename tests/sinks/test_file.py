import asyncio
import csv
import json

import pytest

from streamer.estimation.errors import InputError
from streamer.sinks.file import check_target, open_file


def write(path, payloads, error=None, append=False):
    async def send():
        async with open_file(str(path), append=append) as sink:
            for payload in payloads:
                await sink.send(payload)
            if error:
                raise error

    asyncio.run(send())


def test_json_lines_replace_what_the_file_held(tmp_path, payload):
    path = tmp_path / "out.jsonl"
    path.write_text("old\n" * 1000)
    write(path, [payload, payload])
    assert [json.loads(line) for line in path.read_text().splitlines()] == [payload, payload]


def test_csv_keeps_numbers_as_numbers_and_text_from_becoming_a_formula(tmp_path, payload):
    path = tmp_path / "out.CSV"
    write(path, [payload | {"vehicle": "-A1", "reason": '=1,"2"', "bms_disagrees": False}])
    (row,) = csv.DictReader(path.read_text().splitlines())
    assert list(row) == list(payload)
    assert (row["vehicle"], row["reason"]) == ("'-A1", '\'=1,"2"')
    assert (row["current_a"], row["ambient_temp_c"], row["bms_disagrees"]) == ("-12.5", "", "false")


@pytest.mark.parametrize("written", [0, 3])
def test_existing_file_outlives_a_refused_input(tmp_path, payload, written):
    path = tmp_path / "out.jsonl"
    path.write_text("yesterday\n")
    with pytest.raises(InputError):
        write(path, [payload] * written, InputError("damaged"))
    assert path.read_text() == "yesterday\n"


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_input_is_recognised_under_another_name(tmp_path, link):
    trip, alias = tmp_path / "trip.csv", tmp_path / "alias.csv"
    trip.touch()
    getattr(alias, link)(trip)
    with pytest.raises(InputError, match="would overwrite"):
        check_target(str(alias), [str(trip)])


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("missing/out.csv", "no folder")])
def test_unwritable_target_is_refused_before_the_run(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_target(str(tmp_path / name), [])


@pytest.mark.parametrize("lacking", [(), ("model", "trusted")])
def test_appended_rows_keep_to_the_files_header(tmp_path, payload, caplog, lacking):
    path, earlier = tmp_path / "out.csv", {key: value for key, value in payload.items() if key not in lacking}
    write(path, [earlier], append=True)
    write(path, [payload, payload], append=True)
    header, first, *appended = csv.reader(path.read_text().splitlines())
    assert (header, appended) == (list(earlier), [first, first])
    assert caplog.text.count("no column for model, trusted") == bool(lacking)
