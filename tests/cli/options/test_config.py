import json
import subprocess
from pathlib import Path

import pytest

BASE = 'replay = "steady.csv"\r\nspeed = "max"\r\nno-mqtt = true\r\noutput = "-"\r\n'


@pytest.fixture
def configured(run_command, steady_trip, tmp_path):
    def run(text, *flags, encoding="utf-8-sig"):
        steady_trip(range(30))
        (tmp_path / "car.toml").write_bytes((BASE + text).encode(encoding))
        return run_command("--config", tmp_path / "car.toml", *flags)

    return run


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_config_from_notepad_works_and_flags_win(configured, encoding):
    done = configured(
        'id = "van"\r\npublish_interval = 10\r\ninitial-soc = 40\r\n', "--initial-soc", 55, encoding=encoding
    )
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(row["vehicle"], row["seq"], row["elapsed_s"]) for row in rows] == [("van", k, 10 * k) for k in range(3)]
    assert rows[0]["coulomb_soc_pct"] == 55


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('state-dri = "x"', "line 5: unknown key 'state-dri'. Did you mean state-dir?"),
        ("\r\ninitial-soc = 140", "line 6: initial-soc: '140' is not a percentage"),
        ('poll = "yes"', "line 5: poll must be true or false"),
        ('can = "can0"', "line 5: can does not go with replay"),
        ("id = van", "line 5"),
    ],
)
def test_mistake_names_its_line(configured, text, message):
    done = configured(text)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_systemd_unit_is_valid(system_program, tmp_path):
    unit = (Path(__file__).parents[3] / "deploy/soc-stream.service").read_text()
    (tmp_path / "soc-stream.service").write_text(unit.replace("/opt/soc-stream/bin/soc-stream", "/bin/true"))
    command = [system_program("systemd-analyze", "systemd"), "verify", tmp_path / "soc-stream.service"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "soc-stream" in done.stderr) == (0, False), done.stderr
