"""kill -9 at random moments, with the broker going down and up: python -m benchmarks.kills"""

import json
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.broker import Mosquitto, subscribed, wait_until

KILLS, SPEED, MAX_LIFE_S = 50, 400, 0.6


@dataclass(frozen=True)
class Result:
    written: int
    received: int
    missing: int
    gaps: int
    reused: int


def trial(folder: Path, kills: int, seed: int) -> Result:
    """The last run, with the broker up, drains what the killed ones left."""
    rng, received = random.Random(seed), list[bytes]()

    def start(run: int, seconds: int, url: str) -> subprocess.Popen[bytes]:
        trip = folder / "trip.csv"
        trip.write_text(
            "time_s,voltage_v,current_a,battery_temp_c\n" + "".join(f"{k},375,-2,20\n" for k in range(seconds))
        )
        options = [
            "--replay",
            trip,
            "--speed",
            SPEED,
            "--mqtt",
            url,
            "--state-dir",
            folder / "state",
            "--output",
            folder / f"{run}.jsonl",
        ]
        return subprocess.Popen([sys.executable, "-m", "streamer", *map(str, options)], stderr=subprocess.DEVNULL)

    with Mosquitto(folder) as broker, subscribed(broker.port, "soc-stream/+/estimates", received.append):
        for run in range(kills):
            with start(run, 5000, broker.url) as process:
                try:
                    if not wait_until((folder / f"{run}.jsonl").exists):
                        raise RuntimeError(f"run {run} gave no estimate")
                    time.sleep(rng.uniform(0, MAX_LIFE_S))
                    rng.choice([broker.start, broker.stop])()
                    time.sleep(rng.uniform(0, MAX_LIFE_S))
                finally:
                    process.kill()
        broker.start()
        if start(kills, 5, broker.url).wait() or list(folder.glob("state/*damaged*")):
            raise RuntimeError("the last run failed, or the state file did not open")
        written = {line for path in folder.glob("*.jsonl") for line in path.read_bytes().splitlines()}
        wait_until(lambda: written <= set(received))
    seqs = {json.loads(text)["seq"] for text in received}
    return Result(
        len(written),
        len(received),
        len(written - set(received)),
        max(seqs) + 1 - len(seqs),
        len(written | set(received)) - len(seqs),
    )


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        result = trial(Path(folder), KILLS, seed=0)
    print(f"{KILLS} kills: {result}")
    return int(bool(result.missing or result.gaps or result.reused))


if __name__ == "__main__":
    raise SystemExit(main())
