"""Headers as other tools write them, and refusals whose advice works."""

import re
import shlex

import pytest

from streamer import InputError

BIOLOGIC = "EC-Lab ASCII FILE\nNb header lines : 304\n" + "lim1_type     Time     Ecell     |I|\n" * 300 + "\n"
NOVONIX = "Run Time (h),Step Time (h),Current (A),Potential (V),Circuit Temperature (°C),Temperature (°C)"
TABLES = {
    "BT-Lab": BIOLOGIC + "time/s\tcontrol/V\tEcell/V\t|I|/A\tI/mA\tTemperature/°C\n0\t0\t3,61E+00\t2\t-2,0E+03\t31\n",
    "EC-Lab": "time/s\tEwe/V\t<I>/mA\tTemperature/°C\n0\t3.61\t-2000\t31\n",
    "Maccor": "Date of Test:\t01/02/2022\nRec#\tTest (Min)\tStep (Min)\tAmps\tVolts\tState\tDPt Time\tTemp 1\n"
    "1\t0\t0\t-2\t3.61\tD\t01/02/2022 10:00:00\t31\n",
    "Maccor unsigned": "Rec#\tTestTime\tAmps\tVolts\tState\tTemp 1\n1\t  0d 00:00:00.00\t2\t3.61\tD\t31\n",
    "Novonix": f"[Summary]\n[Data]\n{NOVONIX}\n0,0,-2,3.61,40,31\n",
    "rows quoted whole": f'[Data]\n"{NOVONIX}";;\n"0,0,-2,3.61,40,31";;\n',
    "BDF names": "test_time_second,voltage_volt,current_ampere,temperature_t2_celsius,temperature_t1_celsius\n"
    "0,3.61,-2,40,31\n",
    "BDF labels": "Test Time / s,Voltage / V,Current / A,Surface Temperature T1 / degC\n0,3.61,-2,31\n",
    "Torque": "GPS Time, Device Time,Voltage (OBD Adapter)(V),Battery Voltage (HV)(V),000_Battery Current(A),"
    "000_Battery Max Temperature(°F)\n-,03-févr.-2023 07:10:00.250,14,3.61,-2,87.8\n",
    "tags": "time,[12V] Battery Voltage (V),[BMS] Battery Voltage (V),[BMS] Current (A),[BMS] Temp\n0,14,3.61,-2,31\n",
    "cells first": "Time,V1,V2,Current,Vtot,Temp\n0,1.8,1.81,-2,3.61,31\n",
    "two channels": "Time,V1,I1,V2,I2,Temp\n0,3.61,-2,4,1,31\n",
    "phrases": "time,bcell_maxVoltage,Battery DC Voltage,hv_current,bcell_maxTemp\n0,1.8,3.61,-2,31\n",
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_known_names_need_no_options(read_values, text):
    assert read_values(text) == [(0, 3.61, -2, 31, None)]


def test_cell_is_not_taken_for_the_pack(read_values):
    with pytest.raises(InputError, match="no voltage column"):
        read_values("Time,V1,V2,Current,Both\n0,3.9,3.9,1,7.8\n")


def test_refusal_lists_the_likely_columns_first(read_values):
    cells = ",".join(f"Cell {k} voltage" for k in range(96))
    with pytest.raises(InputError, match=r"Found: Link voltage \(V\), Cell 0 voltage"):
        read_values(f"Title, with a comma\ntime,{cells},current,Link voltage (V)\n")


def test_refusal_names_the_columns_that_were_read(read_values):
    with pytest.raises(InputError, match="the voltage from 'U'"):
        read_values("time,U,current\n0,high,1\n")


@pytest.mark.parametrize(
    "text",
    [
        "time,[BMS] Pack voltage (V),[VCU] Pack voltage (V),current\n0,370,1,2\n10,370,1,2\n",
        "time,voltage,voltage,current\n0,370,1,2\n10,370,1,2\n",
        "time,voltage,Battery Current (Joe's)\n0,370,2\n10,370,2\n",
        "Log Time,voltage,current\n0,370,2\n100,370,2\n",
    ],
)
def test_first_advice_works_when_pasted_into_a_shell(read_values, text):
    with pytest.raises(InputError) as refusal:
        read_values(text)
    option = re.search(r"--column ((?:'[^']*'|\"'\"|[\w=#])+)", str(refusal.value))[1]
    name, _, header = shlex.split(option)[0].partition("=")
    assert read_values(text, columns={name: header})[1][1:3] == (370, 2)
