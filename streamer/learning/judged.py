"""What the estimator made of each row of the history: as it comes, or anew after the pack's size has been corrected."""

from math import isnan, nan

from streamer.estimation.bounds import blames_current, is_sensor_fault
from streamer.estimation.estimator import Estimator
from streamer.estimation.model.model import Model
from streamer.estimation.types import Estimate, Sample
from streamer.learning.history import Segment
from streamer.learning.rows import CURRENT_MISFIT, MAGIC, SENSOR_FAULT, read_rows, sealed_rows
from streamer.storage.whole_file import write_whole


def judged(e: Estimate | None, label_pct: float, model: Model) -> tuple[float, float, int]:
    """A row's `estimate_pct`, `sigma_pct` and `flags`."""
    if e is None:
        return nan, nan, 0
    if is_sensor_fault(e.reason):
        return e.soc_pct, nan, CURRENT_MISFIT if blames_current(e.reason) else SENSOR_FAULT
    below_pct, above_pct = e.soc_pct - e.soc_low_pct, e.soc_high_pct - e.soc_pct
    reach_pct = below_pct if label_pct < e.soc_pct else above_pct
    if isnan(label_pct) or not 0 < e.soc_low_pct <= e.soc_high_pct < 100:  # A bound is cut off at empty and full.
        reach_pct = max(below_pct, above_pct)
    return e.soc_pct, reach_pct / model.noise.bound_sigmas, 0


def estimate_again(segment: Segment, estimator: Estimator, model: Model) -> None:
    """With a wrong size, the estimator blamed a current that was right. What was measured stays as it is."""
    if estimator.model is not model:
        estimator.adopt(model)
    rows, newest, found = read_rows(segment.path), None, []
    for time_s, voltage_v, current_a, *temps_c, label_pct, _, _, flags in rows.tolist():
        battery_c, ambient_c = (None if isnan(temp_c) else temp_c for temp_c in temps_c)
        newest = estimator.step(Sample(time_s, voltage_v, current_a, battery_c, ambient_c)) or newest
        estimate_pct, sigma_pct, new_flags = judged(newest, label_pct, model)
        found.append((estimate_pct, sigma_pct, new_flags | flags & SENSOR_FAULT))
    rows["estimate_pct"], rows["sigma_pct"], rows["flags"] = zip(*found, strict=True)
    write_whole(segment.path, MAGIC + sealed_rows(rows))
