"""Samples in, estimates out."""

from functools import partial
from math import isfinite
from typing import Any

from streamer.estimation.errors import InputError
from streamer.estimation.features.clock import MAX_STEP_S, Clock
from streamer.estimation.features.gaps import MAX_COUNTED_GAP_S, Metered
from streamer.estimation.filter.ekf import PLAINLY_WRONG_PCT
from streamer.estimation.model.model import Battery, Model
from streamer.estimation.model.published import PublishedModel
from streamer.estimation.outlook.outlook import Outlook
from streamer.estimation.pipeline import Pipeline
from streamer.estimation.regression import Regression
from streamer.estimation.snapshot import Method, pack_state, unpack_state
from streamer.estimation.types import Estimate, Sample


class Estimator:
    """Estimates one battery's state of charge from its samples, given in order of time.

    `initial_soc_pct` is trusted unless the voltage plainly contradicts it. Without `use_forest` it is the circuit
    filter alone.
    """

    def __init__(self, model: Battery, *, initial_soc_pct: float | None = None, use_forest: bool = True) -> None:
        if initial_soc_pct is not None:
            _check_soc(initial_soc_pct := float(initial_soc_pct))
        self.model, self.outlook = model, Outlook()
        self.refusal: str | None = None
        """Why the newest sample cannot be from this battery, if it cannot."""
        self.set_aside_pct: float | None = None
        """The SOC last given to `set_soc`, if the voltage has ruled it out."""
        self._unproven: tuple[float, bytes] | None = None
        self._before_first: bytes | None = None
        """The state before the first sample after a start or a gap, until another bears that one out."""
        self._use_forest = bool(use_forest)
        self._clock, self._method = Clock(), self._new_method(initial_soc_pct)

    def step(self, sample: Sample, metered: Metered | None = None) -> Estimate | None:
        """Take a sample. Return an estimate for the first one in each second, once any has been possible.

        `metered` is what a wallbox has counted in the gap before it.
        """
        sample = _in_floats(sample)
        if self._unproven:
            self._review_given(sample, *self._unproven)
        screen, clock = self._method.features.screen, self._clock
        if not clock.place(sample.time_s):
            screen.rejected_samples += 1
            return None
        self.refusal = screen.refusal(sample)
        if not self.refusal and (self._before_first or not screen.follows(clock.elapsed_s)):
            self._check_first_sample(sample)
        if estimate := self._method.step(sample, clock, metered, self._before_first is not None):
            self.outlook.follow(estimate, self._method.features.screen.current_c * self.model.capacity_ah)
        return estimate

    def believed(self) -> tuple[float, float]:
        """The pack's current and voltage in the last sample that was not set aside."""
        screen = self._method.features.screen
        return screen.current_c * self.model.capacity_ah, screen.cell_v * self.model.cells

    def set_soc(self, soc_pct: float) -> None:
        """Say what the SOC is now. It is trusted as `initial_soc_pct` is, and the capacity stays."""
        _check_soc(soc_pct := float(soc_pct))
        self._unproven = soc_pct, self._unproven[1] if self._unproven else self.snapshot()
        self._before_first = self.set_aside_pct = None
        self._method.counter.reset(soc_pct)
        if isinstance(self._method, Pipeline):
            self._method.filter.give(soc_pct)

    def snapshot(self) -> bytes:
        """The whole state, in a versioned form that `restore` takes."""
        return pack_state(self._clock, self._method, self._before_first, self.outlook)

    def restore(self, snapshot: bytes, *, any_model: bool = False) -> None:
        """Go on exactly where a snapshot was taken. One that is damaged, or another model's, raises InputError.

        With `any_model`, SOC, bounds and capacity carry over from any model with as many cells.
        """
        state = unpack_state(snapshot, self._new_method, any_model)
        (self._clock, self._method, self._before_first, self.outlook), self._unproven = state, None

    def adopt(self, model: Battery) -> None:
        """Go on with another model of the same battery."""
        snapshot, before, self.model = self.snapshot(), self.model, model
        try:
            self.restore(snapshot, any_model=True)
        except InputError:
            self.model = before
            raise

    def takes(self, sample: Sample) -> bool:
        """Whether the sample can be from this battery."""
        return self._method.features.screen.possible(sample)

    def interrupt(self, off_s: float) -> None:
        """Say that the next sample comes `off_s` after the last, on a new clock. `elapsed_s` starts again from 0."""
        off_s = min(max(float(off_s), 2 * MAX_COUNTED_GAP_S), MAX_STEP_S) if isfinite(off_s) else MAX_STEP_S
        self._method.features.restart_clock(self._clock.elapsed_s + off_s)
        if self.outlook.elapsed_s is not None:
            self.outlook.elapsed_s -= self._clock.elapsed_s + off_s
        self._clock, self._unproven = Clock(), None

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled stages cannot be copied or pickled as they are."""
        return partial(type(self), use_forest=self._use_forest), (self.model,), self.snapshot()

    def __setstate__(self, snapshot: bytes) -> None:
        self.restore(snapshot)

    def _review_given(self, sample: Sample, given_pct: float, before: bytes) -> None:
        """Go back to the state before, if what that makes of this sample is plainly something else."""
        without = Estimator(self.model, use_forest=self._use_forest)
        without.restore(before)
        if e := without.step(sample):
            self._unproven = None
            flat = isinstance(self.model, Model) and self.model.flat  # Its grid weighs a given SOC by itself.
            if not flat and abs(given_pct - e.soc_pct) > PLAINLY_WRONG_PCT + (e.soc_high_pct - e.soc_low_pct) / 2:
                self.restore(before)
                self.set_aside_pct = given_pct

    def _check_first_sample(self, sample: Sample) -> None:
        """Nothing vouches for the first sample after a start or gap, so it is undone if the next two contradict it."""
        screen, elapsed_s = self._method.features.screen, self._clock.elapsed_s
        if self._before_first and screen.follows(elapsed_s) and screen.contradicted_twice(sample):
            self._method, self._before_first = unpack_state(self._before_first, self._new_method)[1], None
            rejected, screen = screen.rejected_samples, self._method.features.screen
            screen.rejected_samples = rejected
        if not screen.follows(elapsed_s):
            self._before_first = pack_state(self._clock, self._method)
        elif screen.believes(sample):
            self._before_first = None

    def _new_method(self, initial_soc_pct: float | None = None) -> Method:
        if isinstance(self.model, PublishedModel):
            return Regression(self.model, initial_soc_pct)
        if isinstance(self.model, Model):
            return Pipeline(self.model, initial_soc_pct, use_forest=self._use_forest)
        raise TypeError("Estimator needs a model from load_model.")


def _in_floats(sample: Sample) -> Sample:
    """Compiled stages refuse some other kinds of number, and plain Python would go on in NumPy's single precision."""
    battery_c, ambient_c = sample.battery_temp_c, sample.ambient_temp_c
    if (
        type(sample.time_s) is type(sample.voltage_v) is type(sample.current_a) is float
        and (battery_c is None or type(battery_c) is float)
        and (ambient_c is None or type(ambient_c) is float)
    ):
        return sample
    battery_c, ambient_c = (None if temp_c is None else float(temp_c) for temp_c in (battery_c, ambient_c))
    return Sample(float(sample.time_s), float(sample.voltage_v), float(sample.current_a), battery_c, ambient_c)


def _check_soc(soc_pct: float) -> None:
    if not 0 <= soc_pct <= 100:
        raise InputError(f"{soc_pct} is not a state of charge. Give a percentage from 0 to 100.")
