"""Samples in, estimates out."""

from math import exp, hypot, isfinite, sqrt

from streamer.estimation.battery.features import MAX_COUNTED_GAP_S, PCT_PER_C_SECOND, Interval
from streamer.estimation.battery.model import Model
from streamer.estimation.checks.health import novelty
from streamer.estimation.checks.screen import MAX_TEMP_C, MIN_TEMP_C, Limits, voltage_range_v
from streamer.estimation.errors import InputError
from streamer.estimation.filter.ekf import JUMP, MAX_SCALE, OFFSET, SCALE, SOC, SocFilter
from streamer.estimation.filter.evidence import WHITE_SPACING_S, Evidence
from streamer.estimation.published.method import Published
from streamer.estimation.snapshot import Progress, pack_state, unpack_state
from streamer.estimation.types import Estimate, Sample

# A pack's temperature holds for about this long; without one, errors are taken to be this many times as large.
MAX_TEMP_AGE_S, NO_TEMP_DOUBT = 1800.0, 2.0
# A pack warmer than the air by more than this is heated, or the air is misread.
MAX_ABOVE_AIR_C = 20.0
# The last good reading stands in for wild ones for this long.
MAX_HELD_S = 5.0
# Samples that go back in time are ignored, until this many in a row show that the clock was reset. That then
# counts as a gap in which anything may have happened.
CLOCK_RESET_SAMPLES, CLOCK_RESET_GAP_S = 30, 3600.0
# Longer than any battery lives, and short enough that seconds keep their fractions.
MAX_STEP_S = 1e9
# What may flow while the current sensor is stuck, for about as long as a manoeuvre.
BLIND_RATE_C, BLIND_SPELL_S = 1.0, 300.0
# While the voltage does not fit, the count is doubted by this much in a second, so that the estimate can recover.
MISFIT_DRIFT_PCT = 0.3
# The filter is corrected at every tick for this long after a start or gap, and then whenever there is fresh evidence.
EAGER_S = 20.0
# Samples further apart than this miss much of the load, so a start with no SOC is less sure: by up to this share, for
# about this long. Chosen on thinned training trips.
SPARSE_S, SPARSE_WIDENING, SPARSE_START_S = 6.0, 0.8, 600.0
# No reference is finer than this.
MIN_HALF_WIDTH_PCT = 0.2
# The calibration does not cover a degraded estimate, so its half-width is multiplied by one and grows by the other.
DEGRADED_FACTOR, DEGRADED_PCT = 1.25, 1.0


class Estimator:
    """Estimates one battery's state of charge from its samples, given in order of time.

    `initial_soc_pct` is trusted unless the voltage plainly contradicts it. Without `use_forest` it is the circuit
    filter alone.
    """

    def __init__(self, model: Model, *, initial_soc_pct: float | None = None, use_forest: bool = True) -> None:
        if initial_soc_pct is not None and not 0 <= initial_soc_pct <= 100:
            raise InputError(f"{initial_soc_pct} is not a state of charge. Give a percentage from 0 to 100.")
        self.model = model
        self.refusal: str | None = None
        """Why the newest sample cannot be from this battery, if it cannot."""
        self._use_forest = use_forest
        _ = model.forest.trees  # Unpacked once for each model, here, so that it does not delay the first estimate.
        self._limits = Limits.of(model)
        self._progress = Progress(initial_soc_pct)
        self._filter = SocFilter(model)

    def step(self, sample: Sample) -> Estimate | None:
        """Take a sample. Return an estimate for the first one in each second, once any has been possible."""
        if not self._advance(sample.time_s):
            self._progress.rejected_samples += 1
            return None
        cell_v, current_c = sample.voltage_v / self.model.cells, sample.current_a / self.model.capacity_ah
        possible = self._limits.allow(cell_v, current_c)
        self.refusal = None if possible else self._refusal(sample)
        if possible:
            self._check_first_reading(cell_v, current_c)
        p, screen, follows = self._progress, self._progress.screen, self._follows()
        good = possible and screen.accept(cell_v, current_c, follows=follows)
        temp_c = sample.battery_temp_c
        good_temp = temp_c is None or screen.accept_temperature(temp_c, p.elapsed_s, follows=follows)
        p.rejected_samples += not (good and good_temp)
        if good:
            p.good_s = p.elapsed_s
            if follows:
                p.before_first = None
        elif p.good_s is None:
            return None
        lost = p.elapsed_s - p.good_s > MAX_HELD_S
        if not lost or (possible and screen.wild_signal(cell_v, current_c) == "current"):
            current_c = screen.current_c
        elif not abs(current_c) <= self._limits.rate_c:
            current_c = 0.0
        if p.health.current_stuck and not p.health.voltage_stuck:
            current_c = self._past_stuck_sensor(current_c)
        return self._tick(sample, good=good, lost=lost) if p.features.add(p.elapsed_s, current_c) else None

    def snapshot(self) -> bytes:
        """The whole state, in a versioned form that `restore` takes."""
        return pack_state(self.model, self._progress, self._filter)

    def restore(self, snapshot: bytes) -> None:
        """Go on exactly where a snapshot was taken. One that is damaged, or another model's, raises InputError."""
        self._progress, self._filter = unpack_state(self.model, snapshot)

    def interrupt(self, off_s: float) -> None:
        """Say that the next sample comes `off_s` after the last, on a new clock. `elapsed_s` starts again from 0."""
        p = self._progress
        off_s = min(max(off_s, 2 * MAX_COUNTED_GAP_S), MAX_STEP_S) if isfinite(off_s) else MAX_STEP_S
        p.screen.temp_time_s -= p.elapsed_s + off_s
        if p.features.time_s is not None:
            p.features.time_s -= p.elapsed_s + off_s
        p.origin_s = p.good_s = None
        p.elapsed_s = p.features.due_s = 0.0

    def _advance(self, time_s: float) -> bool:
        p = self._progress
        if not isfinite(time_s):
            return False
        if p.origin_s is None:
            p.origin_s = time_s
        elapsed_s = time_s - p.origin_s
        if not 0 <= elapsed_s - p.elapsed_s <= MAX_STEP_S:
            p.backward_samples += 1
            if p.backward_samples < CLOCK_RESET_SAMPLES:
                return False
            elapsed_s = p.elapsed_s + CLOCK_RESET_GAP_S
            p.origin_s = time_s - elapsed_s
        p.elapsed_s, p.backward_samples = elapsed_s, 0
        return True

    def _follows(self) -> bool:
        """Whether the last good reading is recent enough to judge the next by."""
        p = self._progress
        return p.good_s is not None and p.elapsed_s - p.good_s <= MAX_COUNTED_GAP_S

    def _check_first_reading(self, cell_v: float, current_c: float) -> None:
        """Nothing vouches for the first reading after a start or gap, so undo it if the next two contradict it."""
        p = self._progress
        if p.before_first and self._follows() and p.screen.doubted_step and p.screen.wild_signal(cell_v, current_c):
            self.restore(bytes.fromhex(p.before_first))
            undone, p = p, self._progress
            p.origin_s, p.elapsed_s, p.rejected_samples = undone.origin_s, undone.elapsed_s, undone.rejected_samples
            p.features.due_s = undone.features.due_s
        if not self._follows():
            p.before_first = None
            p.before_first = self.snapshot().hex()

    def _past_stuck_sensor(self, current_c: float) -> float:
        """The current to count: none while the sensor stands still. Once it moves, that spell was a gap."""
        health, features = self._progress.health, self._progress.features
        if current_c == health.current_c:
            return 0.0
        health.current_stuck = False
        if features.time_s is not None:
            features.time_s -= max(health.voltage_swing.still_s, 2 * MAX_COUNTED_GAP_S)
        return current_c

    def _refusal(self, sample: Sample) -> str:
        model, (low_v, high_v) = self.model, voltage_range_v(self.model)
        if low_v <= sample.voltage_v <= high_v:
            return f"{sample.current_a:g} A is not possible for the {model.capacity_ah:.3g} Ah of model {model.name}"
        return (
            f"{sample.voltage_v:g} V is not possible for model {model.name}, which takes {low_v:.3g} to {high_v:.3g} V"
        )

    def _temperature_c(self, sample: Sample) -> tuple[float, bool]:
        """The temperature to go by, and whether it is a guess."""
        p, coverage = self._progress, self.model.coverage
        if coverage.temp_c is None:
            return coverage.typical_temp_c, False
        if p.screen.temp_c is not None:
            return p.screen.temp_c, p.elapsed_s - p.screen.temp_time_s > MAX_TEMP_AGE_S
        if sample.ambient_temp_c is None or not isfinite(sample.ambient_temp_c):
            return coverage.typical_temp_c, True
        # A pack in use is warmer than the air, and a garaged one milder.
        guess_c = (sample.ambient_temp_c + coverage.typical_temp_c) / 2
        return min(max(guess_c, coverage.temp_c[0]), coverage.temp_c[1]), True

    def _tick(self, sample: Sample, *, good: bool, lost: bool) -> Estimate:
        p, model, soc_filter = self._progress, self.model, self._filter
        screen, health = p.screen, p.health
        temp_c, temp_guessed = self._temperature_c(sample)
        interval = p.features.tick(screen.cell_v, temp_c)
        if model.published:
            return self._by_published_method(model.published, sample, interval, temp_c, self._fault(lost=lost))
        evidence = Evidence(model, p.features, temp_c, use_forest=self._use_forest)
        step_s = 0.0 if interval.gap_s else interval.counted_s
        if p.coulomb_pct is None:
            given = p.initial_soc_pct
            soc_filter.start(evidence.implied_pct if given is None else given, given=given is not None)
        else:
            soc_filter.predict(interval, rate_c=health.current_c, blind_pct=self._blind_pct(interval, lost=lost))

        soc_pct, sigma_pct = soc_filter.prediction()
        doubt, unfamiliar = novelty(model.coverage, soc_pct, screen.current_c, temp_c)
        p.uncorrected_s = p.uncorrected_s + step_s if step_s else 0.0
        due = p.features.age_s < EAGER_S or p.uncorrected_s > WHITE_SPACING_S - 0.5
        if due:
            screen.calibrate(model, soc_pct, temp_c)
        if good:
            health.watch(screen.cell_v, screen.current_c, screen.resistance_v, step_s, interval.charge_pct)
        stuck = health.voltage_stuck or health.current_stuck
        if due and good and not stuck:
            above_air_c = 0.0 if sample.ambient_temp_c is None else min(temp_c - sample.ambient_temp_c, MAX_ABOVE_AIR_C)
            doubt = model.doubt(soc_pct, temp_c, doubt, above_air_c) * (NO_TEMP_DOUBT if temp_guessed else 1.0)
            measurements = evidence.measurements(soc_pct, sigma_pct, p.uncorrected_s, doubt, p.fade)
            soc_filter.update(measurements, p.features.age_s)
            allowed_pct = hypot(sigma_pct, measurements[0].error_sigma_pct())
            health.watch_fit(abs(evidence.implied_pct - soc_pct) / allowed_pct, p.uncorrected_s)
            p.uncorrected_s = 0.0
        if lost or stuck:
            p.features.forget_windows()
            evidence.forest_pct = None
        reason = self._fault(lost=lost) or _doubts(unfamiliar, temp_guessed)
        return self._estimate(sample, interval, evidence, reason)

    def _by_published_method(
        self, method: Published, sample: Sample, interval: Interval, temp_c: float, fault: str | None
    ) -> Estimate:
        p, ambient_c = self._progress, sample.ambient_temp_c
        air_c = ambient_c if ambient_c is not None and MIN_TEMP_C <= ambient_c <= MAX_TEMP_C else temp_c
        p.ticks = [*p.ticks[-method.window :], [p.features.age_s, p.screen.cell_v, p.screen.current_c, temp_c, air_c]]
        soc_pct = _percent(method.newest_pct(p.ticks))
        p.screen.calibrate(self.model, soc_pct, temp_c)
        self._count(soc_pct, interval)
        reason = fault or novelty(self.model.coverage, soc_pct, p.screen.current_c, temp_c)[1]
        return self._answer(sample, soc_pct, _widened(method.half_width_pct, reason), reason)

    def _blind_pct(self, interval: Interval, *, lost: bool) -> float:
        health = self._progress.health
        if lost or health.current_stuck:
            rate_c = hypot(BLIND_RATE_C, self._progress.screen.current_c)
            return rate_c * PCT_PER_C_SECOND * sqrt(BLIND_SPELL_S * interval.counted_s)
        return MISFIT_DRIFT_PCT * sqrt(interval.counted_s) if health.misfit else 0.0

    def _fault(self, *, lost: bool) -> str | None:
        health = self._progress.health
        if lost:
            return self.refusal or "the readings jump about"
        if health.inverted:
            return "the current's sign looks inverted: positive must charge"
        if health.voltage_stuck and health.current_stuck:
            return "voltage and current are stuck"
        if health.voltage_stuck or health.current_stuck:
            return f"the {'voltage' if health.voltage_stuck else 'current'} sensor is stuck"
        return "the voltage does not fit the model" if health.misfit else None

    def _estimate(self, sample: Sample, interval: Interval, evidence: Evidence, reason: str | None) -> Estimate:
        p, model = self._progress, self.model
        mean, covariance = self._filter.belief()
        soc_pct = _percent(mean[SOC])
        sigma_pct = sqrt(max(covariance[SOC][SOC], 0.0))
        half_pct = _widened(hypot(model.noise.bound_sigmas * sigma_pct, MIN_HALF_WIDTH_PCT), reason)
        if (jump := self._filter.suspects[0]).start and interval.counted_s > SPARSE_S:
            half_pct *= 1 + SPARSE_WIDENING * (1 - SPARSE_S / interval.counted_s) * exp(-jump.age_s / SPARSE_START_S)
        if p.health.inverted:
            half_pct = 100.0
        elif p.health.misfit:
            half_pct += abs(evidence.implied_pct - soc_pct)

        self._count(soc_pct, interval)
        if interval.gap_s and abs(mean[JUMP]) > half_pct:
            p.coulomb_pct = soc_pct
        if p.before_first and not jump.start:
            half_pct += abs(mean[JUMP])  # One reading is all that speaks for the jump so far.

        p.fade = 1 - 1 / (1 + min(max(mean[SCALE], -MAX_SCALE / 2), MAX_SCALE))
        return self._answer(sample, soc_pct, half_pct, reason, evidence.forest_pct, mean[OFFSET])

    def _count(self, soc_pct: float, interval: Interval) -> None:
        """The counter alone starts where the estimate does, and is told only of charge that moved in a gap."""
        p = self._progress
        if p.coulomb_pct is None:
            p.coulomb_pct = soc_pct if p.initial_soc_pct is None else p.initial_soc_pct
        p.coulomb_pct = _percent(p.coulomb_pct + interval.charge_pct)

    def _answer(
        self,
        sample: Sample,
        soc_pct: float,
        half_pct: float,
        reason: str | None,
        forest_pct: float | None = None,
        offset_c: float = 0.0,
    ) -> Estimate:
        p, model = self._progress, self.model
        capacity_ah = model.capacity_ah * (1 - p.fade)
        return Estimate(
            elapsed_s=p.elapsed_s,
            soc_pct=soc_pct,
            soc_low_pct=_percent(soc_pct - half_pct),
            soc_high_pct=_percent(soc_pct + half_pct),
            forest_soc_pct=None if forest_pct is None else _percent(forest_pct),
            coulomb_soc_pct=soc_pct if p.coulomb_pct is None else p.coulomb_pct,
            voltage_v=sample.voltage_v,
            current_a=sample.current_a,
            battery_temp_c=sample.battery_temp_c,
            ambient_temp_c=sample.ambient_temp_c,
            capacity_ah=capacity_ah,
            energy_kwh=model.cells * capacity_ah * model.circuit.energy_wh_per_ah(soc_pct) / 1000,
            current_offset_a=offset_c * model.capacity_ah,
            rejected_samples=p.rejected_samples,
            status="degraded" if reason else "ok",
            reason=reason,
        )


def _doubts(unfamiliar: str | None, temp_guessed: bool) -> str | None:
    return "; ".join(filter(None, ("no battery temperature" if temp_guessed else None, unfamiliar))) or None


def _widened(half_pct: float, reason: str | None) -> float:
    return DEGRADED_FACTOR * half_pct + DEGRADED_PCT if reason else half_pct


def _percent(value: float) -> float:
    return 0.0 if value < 0 else 100.0 if value > 100 else value
