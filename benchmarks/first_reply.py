"""The SOC from one real reply of a Hyundai or Kia: python -m benchmarks.first_reply

The curves were made from replies at under 6 A of the packs with 98 and 192 cells, so those are left out.
"""

import csv
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from can import Message

from benchmarks import datasets
from streamer import Estimator, load_model
from streamer.estimation.model.model import Battery
from streamer.records.reading import Reading
from streamer.sources.can.decoder import FrameDecoder
from streamer.training.from_curve import with_curve
from streamer.vehicles.profile import Profile, load_profile

# The profiles that each car may have.
PACKS = {
    "Hyundai-IONIQ-5": ("hyundai-ioniq-5-58kwh", "hyundai-ioniq-5-73kwh", "hyundai-ioniq-5-77kwh"),
    "Hyundai-IONIQ-6": ("hyundai-ioniq-6-53kwh", "hyundai-ioniq-6-77kwh"),
    "Hyundai-Kona-Electric": ("hyundai-kia-64kwh",),
    "Kia-Niro-EV": ("hyundai-kia-64kwh",),
}
# These cars changed their cells after these years. Only the later Ioniq 5 has a curve.
LAST_YEARS, LATER_IONIQ_5 = (
    {"Hyundai-Kona-Electric": 2023, "Kia-Niro-EV": 2022, "Hyundai-IONIQ-5": 2024},
    "hyundai-ioniq-5-84kwh",
)
MADE_FROM_CELLS, MADE_FROM_A, MAX_A = (98, 192), 6.0, 30.0
# In the reply with its echo, these bytes hold the highest and the lowest cell's voltage, in steps of this.
CELL_BYTES, CELL_STEP_V = (26, 28), 0.02
MAX_RMSE, MIN_INSIDE = 4.0, 95.0


def replies() -> Iterator[tuple[Profile, Reading]]:
    """Each with the profile whose cells fit its own cell voltages best."""
    with datasets.find("can/obd_replies/by_family/hyundai-kia.csv")[0].open(newline="") as file:
        rows = {
            (r["model"], int(r["year"]), r["reply_frames"]) for r in csv.DictReader(file) if r["request"] == "22 01 01"
        }
    profiles = {name: load_profile(name) for name in (LATER_IONIQ_5, *sum(PACKS.values(), ()))}
    for car, year, text in sorted(rows):
        names = PACKS.get(car, ())
        if year > LAST_YEARS.get(car, year):
            names = (LATER_IONIQ_5,) if car == "Hyundai-IONIQ-5" else ()
        if not names:
            continue
        frames, decoder = [bytes.fromhex(frame) for frame in text.split()], FrameDecoder(profiles[names[0]])
        found = [decoder.feed(0.0, Message(arbitration_id=0x7EC, is_extended_id=False, data=data)) for data in frames]
        reply, reading = b"".join(data[1:] for data in frames)[1:], next(filter(None, found), None)
        if reading and reading.reference_soc_pct is not None and len(reply) > max(CELL_BYTES):
            pack_v, cell_v = reading.sample.voltage_v, CELL_STEP_V * np.mean([reply[at] for at in CELL_BYTES])
            yield min(map(profiles.__getitem__, names), key=lambda p: abs((p.cells or 0) * cell_v - pack_v)), reading


def error(model: Battery, reading: Reading) -> tuple[float, bool, float]:
    """The error, whether the bounds hold, and their half-width."""
    estimate, true_pct = Estimator(model).step(reading.sample), reading.reference_soc_pct
    assert estimate and true_pct is not None
    low_pct, high_pct = estimate.soc_low_pct, estimate.soc_high_pct
    return estimate.soc_pct - true_pct, low_pct <= true_pct <= high_pct, (high_pct - low_pct) / 2


def main() -> int:
    groups, models = defaultdict[str, list[list[tuple[float, bool, float]]]](list), dict[str, tuple[Battery, Battery]]()
    for profile, reading in replies():
        own, current_a = profile.cells in MADE_FROM_CELLS, abs(reading.sample.current_a)
        if current_a >= MAX_A or (own and current_a < MADE_FROM_A):
            continue
        if profile.name not in models:
            generic = load_model(profile.model, cells=profile.cells, capacity_ah=profile.capacity_ah)
            models[profile.name] = generic, with_curve(generic, profile.curve)
        label = f"{profile.cells} cells, at 6 to 30 A" if own else "Other packs of the Ioniq 5 and 6, under 30 A"
        groups[label].append([error(model, reading) for model in models[profile.name]])
    print("| Replies | Number | RMSE, generic | RMSE, with the curve | Inside | Half-width |\n" + "|---" * 6 + "|")
    met = True
    for label, table in ((label, np.array(groups[label], float)) for label in sorted(groups)):
        (generic_rmse, rmse), (_, inside, half_pct) = np.sqrt(np.mean(table[..., 0] ** 2, axis=0)), table[:, 1].mean(0)
        print(f"| {label} | {len(table)} | {generic_rmse:.1f} | {rmse:.1f} | {100 * inside:.0f} % | {half_pct:.1f} |")
        met &= bool(rmse <= MAX_RMSE and 100 * inside >= MIN_INSIDE)
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
