"""Read the public data sets from their original files, as replay/README.md lays them out."""

import csv
import os
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
from numpy.typing import ArrayLike
from scipy.io import loadmat

from streamer.records.trip import Trip
from streamer.sources.files.recording import open_recording
from streamer.sources.files.trip_settings import TripOptions
from streamer.vehicles.profile import DEFAULT_PROFILE, load_profile

PANASONIC_AH, CALCE_AH = 2.9, 2.0
# A Panasonic file may open with hours of rest, which would flatter the error; it ends at the first current above this.
RESTING_A = 0.02
CALCE_FULL_STEP, CALCE_PROFILE_STEP = 3, 7
NASA_CUTOFF_V = 2.7
LEAF_COLUMNS = ("epoch time", "Pack Volts", "Pack Amps", "Pack T1 C", "SOC")
# LeafSpy logs the SOC in millionths, and 0 when it has none.
LEAF_SOC_PER_PCT = 1e4
# Each bus's cells in series, and the charge in 100 points of its own SOC.
BUS_CELLS, BUS_REAL_AH, BUS_RATED_AH = {"bus_a": 156, "bus_b": 180}, {"bus_a": 585.0, "bus_b": 480.0}, 645.0


def find(pattern: str) -> list[Path]:
    """The files that match a pattern under SOC_STREAM_DATA; with none, exit with 2 and say where they belong."""
    folder = os.environ.get("SOC_STREAM_DATA")
    paths = sorted(Path(folder).glob(pattern)) if folder else []
    if not paths:
        print(f"No {pattern}. Set SOC_STREAM_DATA to the folder that replay/README.md lays out.", file=sys.stderr)
        raise SystemExit(2)
    return paths


def trip_files(pattern: str) -> list[Trip]:
    """Files that soc-stream reads as they are."""
    profile = load_profile(DEFAULT_PROFILE)
    return [Trip.from_readings(p.name, open_recording(p, TripOptions(), profile).readings) for p in find(pattern)]


def bmw_i3(split: str) -> list[Trip]:
    """The i3's trips, dated from start_times.csv."""
    with find("bmw_i3/start_times.csv")[0].open(newline="") as file:
        starts = {row[0]: row[1] for row in csv.reader(file)}
    return [
        replace(trip, start_unix_s=datetime.fromisoformat(starts[trip.name[:7]]).replace(tzinfo=UTC).timestamp())
        for trip in trip_files(f"bmw_i3/{split}/Trip*")
    ]


def panasonic(split: str) -> list[Trip]:
    """An NCA cell's drive cycles, each from full."""
    trips = []
    for path in find(f"panasonic_18650pf/{split}/*.mat"):
        m = loadmat(path, simplify_cells=True)["meas"]
        soc_pct = 100 + 100 * (m["Ah"] - m["Ah"][0]) / PANASONIC_AH
        trip = _trip(path.stem, m["Time"], m["Voltage"], m["Current"], m["Battery_Temp_degC"], soc_pct)
        trips.append(trip.rows(slice(int(np.argmax(np.abs(trip.current_a) > RESTING_A)), None)))
    return trips


def calce_nmc(*profiles: str, whole: bool = False) -> list[Trip]:
    """An NMC cell's drive cycles, from about 80 %; or, if `whole`, from full, with the discharge and rest before."""
    trips = []
    for path in sorted(path for profile in profiles for path in find(f"calce_inr18650_20r/*C/*_{profile}_*.xls")):
        with path.open("rb") as file:  # They are xlsx under another name, which openpyxl refuses by path.
            book = openpyxl.load_workbook(file, read_only=True)
            sheets = [list(sheet.values) for sheet in book if sheet.title.startswith("Channel")]
        names = ("Test_Time", "Step_Index", "Current", "Voltage", "Charge_Capacity", "Discharge_Capacity")
        columns = [next(k for k, title in enumerate(sheets[0][0]) if str(title).startswith(name)) for name in names]
        table = np.array([[row[k] for k in columns] for sheet in sheets for row in sheet[1:]], dtype=np.float64)
        time_s, step, current_a, voltage_v, charged_ah, discharged_ah = table.T
        full, profile = np.flatnonzero(step == CALCE_FULL_STEP)[-1], np.flatnonzero(step == CALCE_PROFILE_STEP)
        held_ah = charged_ah - discharged_ah
        temp_c = np.full(len(table), float(path.parent.name.removesuffix("C")))
        trip = _trip(path.stem, time_s, voltage_v, current_a, temp_c, 100 - 100 * (held_ah[full] - held_ah) / CALCE_AH)
        trips.append(trip.rows(slice(full + 1 if whole else profile[0], profile[-1] + 1)))
    return trips


def calce_lfp(split: str) -> list[Trip]:
    """An A123 LFP cell's drive cycles, each from full."""
    return trip_files(f"calce_a123/{split}/*.csv.gz")


def fleet_car(split: str) -> list[Trip]:
    """Weeks of one car's driving, charging and parking, as one trip."""
    return trip_files(f"fleet_car/{split}.csv.gz")


def lfp_bus(name: str, split: str) -> list[Trip]:
    """Half a month of an LFP city bus, `bus_a` or `bus_b`, as one trip."""
    return trip_files(f"lfp_buses/{name}/{split}.csv.gz")


def leaf(split: str) -> list[Trip]:
    """A Nissan Leaf's days, from LeafSpy."""
    return trip_files(f"leafspy/{split}/*.csv.gz")


def nasa() -> list[tuple[Trip, float]]:
    """Cell B0005's discharges in order, on one clock, each with its measured capacity. SOC is a share of that."""
    cycles = []
    [metadata] = find("nasa_b0005/metadata.csv")
    with metadata.open(newline="") as file:
        for row in csv.DictReader(file):
            *whole, seconds = (float(part) for part in row["start_time"].strip("[]").split())
            year, month, day, hour, minute = map(int, whole)
            start_s = datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp() + seconds
            table = np.loadtxt(metadata.parent / "data" / row["filename"], delimiter=",", skiprows=1)
            table = table[: int(np.argmax(table[:, 0] < NASA_CUTOFF_V)) + 1]
            voltage_v, current_a, temp_c, _, _, time_s = table.T
            capacity_ah = float(row["Capacity"])
            charge_ah = np.cumsum(np.diff(time_s, prepend=0.0) * (current_a + np.roll(current_a, 1)) / 7200)
            trip = _trip(
                row["filename"], start_s + time_s, voltage_v, current_a, temp_c, 100 + 100 * charge_ah / capacity_ah
            )
            cycles.append((trip, capacity_ah))
    return cycles


def _number(cell: str | None) -> float:
    try:
        return float(cell or "nan")
    except ValueError:
        return np.nan


def _trip(
    name: str, time_s: ArrayLike, voltage_v: ArrayLike, current_a: ArrayLike, temp_c: ArrayLike, soc_pct: ArrayLike
) -> Trip:
    t, v, i, temp, soc = (np.asarray(a, dtype=np.float64) for a in (time_s, voltage_v, current_a, temp_c, soc_pct))
    return Trip(name, t, v, i, temp, np.full(len(t), np.nan), soc)
