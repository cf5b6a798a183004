"""Training on the i3, against fitting the published 25-tree forest: python -m benchmarks.training_time"""

from time import process_time

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_limits

from benchmarks.datasets import bmw_i3
from benchmarks.step_speed import TREES
from streamer.training.train import train

MAX_RATIO = 4.0


def main() -> int:
    trips = bmw_i3("train")
    table = np.vstack(
        [np.column_stack((t.voltage_v, t.current_a, t.battery_temp_c, t.ambient_temp_c, t.soc_pct)) for t in trips]
    )
    table = table[np.isfinite(table).all(axis=1)]
    with threadpool_limits(1):  # Idle BLAS threads spin, and would count as work.
        start_s = process_time()
        RandomForestRegressor(TREES, random_state=0).fit(table[:, :-1], table[:, -1])
        baseline_s = process_time() - start_s
        train(trips, name="benchmark", cells=96)
        ours_s = process_time() - start_s - baseline_s
    print(f"CPU time: {TREES} trees on {len(table):,} rows {baseline_s:.0f} s, all of training {ours_s:.0f} s")
    met = ours_s <= MAX_RATIO * baseline_s
    print(f"{ours_s / baseline_s:.1f} times as long; at most {MAX_RATIO:g}: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
