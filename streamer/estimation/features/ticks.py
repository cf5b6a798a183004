"""The stage that turns samples into a `Tick` for each second."""

from dataclasses import dataclass
from math import isfinite
from typing import cast

import numpy as np

from streamer.estimation.features.gaps import MIN_JUMP_GAP_S
from streamer.estimation.features.rolling import Interval, RollingFeatures
from streamer.estimation.features.screen import Admitted, Screen
from streamer.estimation.model.circuit import Circuit, Curve, invert
from streamer.estimation.model.forest import Forest, frame_inputs
from streamer.estimation.model.model import Battery
from streamer.estimation.model.operating_point import NO_TEMP_SCALE, noise_scale
from streamer.estimation.model.terms import COUNT, FRAME_SHAPE, LOADS, MINUTE_ROW, TERMS, VOLTAGE, Array, circuit_terms


class Curves:
    """What the model makes of a frame. Most ticks correct nothing, so each part is worked out when it is asked for."""

    def __init__(self, circuit: Circuit, forest: Forest | None, frame: Array, terms: list[float]) -> None:
        self._circuit, self._forest, self._frame, self._terms = circuit, forest, frame, terms
        self._by_row: Array | None = None
        self._implied_pct: list[float] = []
        self._answer: tuple[float, float] | None = None

    def now_v(self, soc_pct: float) -> float:
        """The circuit's voltage at a SOC, under the present load."""
        return self._circuit.voltage(self._terms, soc_pct)

    @property
    def by_row(self) -> Array:
        """Its voltage at each SOC of the grid, under the load of each row of the frame."""
        if self._by_row is None:
            self._by_row = self._frame[:, :TERMS].dot(self._circuit.table)
        return self._by_row

    @property
    def minute(self) -> Curve:
        return cast(Curve, self.by_row[MINUTE_ROW].data)

    @property
    def implied_pct(self) -> float:
        """The SOC at which the circuit gives the last minute's voltage, carried forward by the charge since."""
        if not self._implied_pct:
            cells, rows = self._frame.data, range(FRAME_SHAPE[0])
            socs_pct = invert(self.by_row, [cells[k, VOLTAGE] for k in rows])
            self._implied_pct = [socs_pct[k] + (cells[0, COUNT] - cells[k, COUNT]) for k in rows]
        return self._implied_pct[MINUTE_ROW]

    def by_forest(self) -> tuple[float, float] | None:
        """The SOC as the forest corrects that, and the standard deviation of its trees."""
        if self._answer is None and self._forest:
            implied_pct = self.implied_pct
            correction_pct, spread_pct = self._forest.predict(frame_inputs(self._frame, self._implied_pct))
            self._answer = implied_pct + correction_pct, spread_pct
        return self._answer


@dataclass(frozen=True, slots=True)
class Tick:
    """The first reading in a second, and what happened since the last such. It holds until the next sample."""

    reading: Admitted
    interval: Interval
    age_s: float
    """The time since the start or the last gap."""
    loads: list[float]
    frame: Array
    curves: Curves
    temp_c: float
    temp_guessed: bool
    temp_corrected: bool
    """Whether the temperature before this one has turned out to be an invalid marker."""
    noise_scale: float


class Features:
    def __init__(self, battery: Battery, forest: Forest | None) -> None:
        self._battery, self._forest = battery, forest
        self.screen, self.rolling = Screen(battery), RollingFeatures()
        self.above_air_c = 0.0
        """By how much the pack was warmer than the air, when that was last reported."""

    def tick(self, reading: Admitted) -> Tick:
        rolling, coverage, air_c = self.rolling, self._battery.coverage, reading.sample.ambient_temp_c
        temp_c, guessed = self.screen.thermometer.read(coverage, reading.elapsed_s, air_c)
        if corrected := self.screen.thermometer.take_correction():
            rolling.forget_windows()
        interval = rolling.tick(reading.cell_v, temp_c)
        if air_c is not None and isfinite(air_c):
            self.above_air_c = temp_c - air_c
        elif interval.gap_s > MIN_JUMP_GAP_S:
            self.above_air_c = 0.0
        scale = noise_scale(coverage, temp_c, self.above_air_c) * (NO_TEMP_SCALE if guessed else 1.0)
        age_s, loads, frame = rolling.age_s, rolling.loads, rolling.frame
        curves = Curves(self._battery.circuit, self._forest, frame, rolling.terms)
        return Tick(reading, interval, age_s, loads, frame, curves, temp_c, guessed, corrected, scale)

    def feed_back(self, resistances: list[float], *, blind: bool) -> None:
        """Take what later stages found: the resistance to screen by, and whether to keep this tick out of the means."""
        self.screen.calibrate(resistances)
        if blind:
            self.rolling.forget_windows()

    def rest_curve(self) -> Array:
        """The voltage at each SOC, once the cell had rested."""
        temp_c = self.screen.thermometer.read(self._battery.coverage, 0.0, None)[0]
        return self._battery.circuit.curves(np.array(circuit_terms([0.0] * LOADS, temp_c, self.rolling.hysteresis)))

    def rescale(self, capacity_ratio: float) -> None:
        """The currents so far are in C of a model with this many times our capacity."""
        self.screen.current_c *= capacity_ratio
        self.rolling.loads = [capacity_ratio * load for load in self.rolling.loads]

    def restart_clock(self, after_s: float) -> None:
        """The clock starts again from 0, this long after its last 0."""
        self.screen.good_s = None
        self.screen.thermometer.time_s -= after_s
        if self.rolling.time_s is not None:
            self.rolling.time_s -= after_s
