"""The spark command, with executors in processes of their own."""

import random
import subprocess
import sys

import pytest

pytest.importorskip("pyspark", reason="needs the spark extra: .venv/bin/pip install -e '.[spark]'")
pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")


@pytest.fixture
def spark(system_program, tmp_path):
    system_program("java", "default-jre-headless")
    (tmp_path / "in").mkdir()

    def run(*options):
        command = [
            sys.executable,
            "-m",
            "streamer",
            "spark",
            "in",
            "--out",
            "out",
            "--master",
            "local-cluster[2,1,1024]",
        ]
        done = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stderr[-3000:]
        rows = [row for path in (tmp_path / "out").glob("*.parquet") for row in parquet.read_table(path).to_pylist()]
        return sorted(rows, key=lambda row: (row["vehicle"], row["seq"])), done.stderr

    return run


def shuffled(vehicles, part):
    rows = [{"vehicle": name} | row for name, (rows, _) in vehicles.items() for row in rows[part]]
    return random.Random(0).sample(rows, len(rows))


def expected(vehicles):
    return [each for name in sorted(vehicles) for each in vehicles[name][1]]


def test_back_fill_from_csv_equals_the_replay(spark, vehicles, tmp_path):
    rows = shuffled(vehicles, slice(None))
    lines = [list(rows[0]), *(row.values() for row in rows + rows[:50]), ["car-1", "soon", 1, 2, 3, 4, 5]]
    (tmp_path / "in/all.csv").write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    found, messages = spark("--max-error", "100")
    assert found == [each | {"trusted": each["status"] == "ok"} for each in expected(vehicles)]
    assert "model bmw-i3-60ah" in messages
    assert "Skipping 1 rows" in messages


def test_stream_from_parquet_equals_the_replay_across_a_restart(spark, vehicles, tmp_path):
    for name, part in (("first", slice(71)), ("second", slice(60, None))):
        parquet.write_table(pa.Table.from_pylist(shuffled(vehicles, part)), tmp_path / f"in/{name}.parquet")
        found, _ = spark("--checkpoint", "checkpoint")
    assert found == expected(vehicles)
