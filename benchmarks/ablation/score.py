"""Score the runs with whatever `streamer` is on the path: python -m benchmarks.ablation.score FILE [retrain]"""

import json
import logging
import pickle
import sys
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.ablation.cases import LIVES
from streamer import Estimator
from streamer.estimation.model.model import Battery
from streamer.estimation.model.model_file import read_model
from streamer.evaluation.evaluate import run_trip
from streamer.evaluation.metrics import Track, measure, pool
from streamer.learning.learner import Learner
from streamer.records.payload import PayloadBuilder
from streamer.records.reading import Reading
from streamer.records.trip import Trip
from streamer.tracker import Tracker
from streamer.training.train import train


def lived(model: Battery, trip: Trip) -> Track:
    """As with --learn."""
    tracker, rows = Tracker(Estimator(model), PayloadBuilder("car", 0.0)), []
    with TemporaryDirectory() as folder:
        learner = Learner(Path(folder), model, tracker, dated=True)
        for sample, label_pct in zip(trip.samples(), trip.soc_pct.tolist(), strict=True):
            learner.hear(Reading(sample, label_pct, sample.time_s))
            tracker.newest = e = tracker.estimator.step(sample) or tracker.newest
            rows.append((e.soc_pct, e.soc_low_pct, e.soc_high_pct, e.status == "ok") if e else (np.nan,) * 4)
    return Track(trip.time_s - trip.time_s[0], trip.soc_pct, *np.transpose(rows))


def main() -> None:
    logging.disable(logging.WARNING)
    models, found = dict[Path, Battery](), {}
    for run in pickle.loads(Path(sys.argv[1]).read_bytes()):
        if run.model not in models:
            usual = read_model(run.model)
            models[run.model] = train(run.taught_by, name="own", cells=usual.cells) if sys.argv[2:] else usual
        model, tracks = models[run.model], []
        for case in run.cases:
            if run.group == LIVES:
                track = lived(model, case.trip)
            else:
                track = run_trip(Estimator(model, initial_soc_pct=case.initial_soc_pct), case.trip).fused
            tracks.append(track.rows(track.elapsed_s >= case.unscored_s))
        found[f"{run.group}: {run.name}"] = asdict(measure(pool(tracks)))
    print(json.dumps(found))


if __name__ == "__main__":
    main()
