"""Rows that are longer than their header, and stamps that are not what they seem."""

from datetime import UTC, datetime, timedelta

import pytest

from streamer import InputError

LEAFSPY = "Date/Time,Gids,SOC,Pack Volts,Pack Amps,Pack T1 C,epoch time\n"
TRIP = "time,voltage,current,temp\n"


@pytest.mark.parametrize("grows_at", [0, 2])
def test_leafspy_rows_that_outgrow_the_header_are_read(read_values, caplog, grows_at):
    rows = (f"x,180,550000,371.25,8.500,19.5,{1650000000 + 5 * k}{',0,0,00' * (k >= grows_at)}\n" for k in range(4))
    assert read_values(LEAFSPY + "".join(rows)) == [(5 * k, 371.25, -8.5, 19.5, 55) for k in range(4)]
    assert not caplog.records


@pytest.mark.parametrize(
    "row",
    [
        "1,370,5,-12.5,20",
        "1,370.5,-12,5,20",
        "1,370,5,-12,5,20",
        "1,5,370.5,-12.5,20",
        "1,370.5,-1.5,202,370.5,-1.5,20",
    ],
)
def test_row_with_shifted_cells_is_skipped(read_values, caplog, row):
    assert [values[0] for values in read_values(f"{TRIP}0,370.5,-12.5,20\n{row}\n2,370.5,-12.5,20\n")] == [0, 2]
    assert "1 with more cells" in caplog.text


def test_file_of_unquoted_decimal_commas_is_refused_with_the_cause(read_values):
    with pytest.raises(InputError, match="decimal comma"):
        read_values(f"{TRIP}0,370,5,-12,20\n1,370,4,-12,20\n")


def test_extra_cell_after_semicolons_shifts_nothing(read_values):
    assert read_values("time;voltage;current;temp\n0;370;-12,5;20;7\n") == [(0, 370, -12.5, 20, None)]


def stamped(stamps):
    return "time,voltage,current\n" + "".join(f"{stamp},370,{k}\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize("step_s", [1, 10, 30, 60])
@pytest.mark.parametrize("layout", ["%H%M%S", "%d%H%M%S", "%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d%H%M%S"])
@pytest.mark.parametrize("start", [datetime(2021, 4, 9, 23, 58, 7), datetime(2021, 11, 3, 9, 59, 40)])
def test_packed_date_and_time_gives_true_seconds(read_text, start, layout, step_s):
    elapsed_s = [step_s * k for k in range(130)]
    readings = read_text(stamped(int((start + timedelta(seconds=s)).strftime(layout)) for s in elapsed_s))
    assert [reading.sample.time_s for reading in readings] == elapsed_s
    assert readings[0].unix_time_s == (start.replace(tzinfo=UTC).timestamp() if "%y" in layout.lower() else None)


@pytest.mark.parametrize(
    "stamps",
    [
        range(101500, 101700),
        range(101500, 104000, 50),
        [101500, 101501, 101502, 101630, 101631],
        range(1105101500, 1105101700, 10),
    ],
)
def test_seconds_that_could_spell_a_time_stay_seconds(read_values, stamps):
    assert [values[0] for values in read_values(stamped(stamps))] == [stamp - stamps[0] for stamp in stamps]


@pytest.mark.parametrize("spell", ["{:,}".format, "{:.8e}".format, "{:.1f}".format])
def test_packed_stamps_survive_a_spreadsheet(read_values, spell):
    text = stamped(f'"{spell(stamp)}"' for stamp in (409235840, 409235850, 409235900, 409235910))
    assert [values[0] for values in read_values(text)] == [0, 10, 20, 30]


def test_unix_time_in_its_place_vouches_for_the_cells_before_it(read_values):
    rows = "x,180,550000,0.96,8.5,19.5,1650000000,0\nx,180,550000,371,8,20,1650000005,0\n"
    rows += "x,180,550000,371,5,8,20,1650000010\n"
    assert read_values(LEAFSPY + rows) == [(0, 0.96, -8.5, 19.5, 55), (5, 371, -8, 20, 55)]
