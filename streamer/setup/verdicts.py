"""Say what the checks find. What they prove wrong is mended or refused, and never written."""

from collections.abc import Sequence
from dataclasses import replace

from streamer.estimation.errors import InputError
from streamer.estimation.model.model import Battery
from streamer.records.reading import Reading
from streamer.setup.cells import cell_counts, span
from streamer.setup.dialogue import Dialogue
from streamer.setup.heard import describe
from streamer.setup.sign import LEAST_STEP_A, Sign, check_sign


def report_values(readings: Sequence[Reading], dialogue: Dialogue, *, old: bool, invert: bool) -> None:
    if not readings:
        return
    last = readings[-1]
    if invert:
        last = replace(last, sample=replace(last.sample, current_a=-last.sample.current_a + 0.0))
    dialogue.say(f"{'Old values, of unknown age' if old else 'Live values'}: {describe(last)}.")
    if all(each.sample.battery_temp_c is None for each in readings):
        dialogue.say("No battery temperature came. It runs without one, but less well.")
    if all(each.reference_soc_pct is None for each in readings):
        dialogue.say("No SOC of the car's own came. Learning is slower without one.")


def report_cells(readings: Sequence[Reading], battery: Battery, dialogue: Dialogue) -> None:
    if (counts := cell_counts(readings, battery)) is None:
        dialogue.say(f"Cells: NOT CHECKED, since no voltage came. Taking {battery.cells} in series.")
        return
    each = f"{counts.voltage_v:.1f} V over {battery.cells} in series is {counts.voltage_v / battery.cells:.2f} V a cell"
    others = f"The voltage suggests {span(counts.likely)}"
    if battery.cells not in counts.possible:
        raise InputError(
            f"{each}, which model {battery.name} cannot have. {others}. Check --vehicle, or --model and --cells."
        )
    if battery.cells in counts.likely:
        dialogue.say(f"Cells: plausible. {each}. {others}.")
    else:
        dialogue.say(f"Cells: DOUBTFUL. {each}, which does not suit the car's own SOC. {others}: check the pack.")


def settle_sign(
    readings: Sequence[Reading], battery: Battery, dialogue: Dialogue, *, old: bool, invert: bool, on_bus: bool
) -> bool:
    """Whether the current must be reversed. `invert` is what the user has said."""
    if readings and readings[-1].sign_unknown:
        dialogue.say("Sign of the current: not known yet. The stream works it out, and is not trusted until it has.")
        return invert
    readings = [each for each in readings if not each.sign_unknown]
    sign = check_sign(readings, battery.capacity_ah) if readings and not old else Sign(0, "no live values came")
    if sign.direction < 0 and on_bus:
        raise InputError(
            f"the current's sign is reversed: {sign.why}. Check --vehicle, or correct the sign in its profile: "
            "invert for a signal, scale for a request."
        )
    if sign.direction > 0 and invert:
        raise InputError(f"the current's sign is right as it comes: {sign.why}. Leave --invert-current out.")
    if sign.direction:
        verdict = "right" if sign.direction > 0 else "reversed, so the config turns it round"
        dialogue.say(f"Sign of the current: {verdict}; {sign.why}.")
        return sign.direction < 0
    dialogue.say(f"Sign of the current: NOT CHECKED, since {sign.why}. To check it, run setup again during a drive.")
    if readings and not old and abs(current_a := readings[-1].sample.current_a) >= LEAST_STEP_A:
        cure = "correct the profile" if on_bus else f"{'leave out' if invert else 'add'} --invert-current"
        doing = "charging" if (current_a > 0) != invert else "discharging"
        dialogue.say(f"It reads as {doing} at {abs(current_a):.1f} A. If the battery is doing the opposite, {cure}.")
    return invert
