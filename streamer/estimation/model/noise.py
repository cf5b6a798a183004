"""How the circuit and the forest err.

Their errors last for minutes to days. Each such error is a state of the filter with unit variance, and enters its
measurement multiplied by a basis (what the error is proportional to) and a size that training fits.
"""

from dataclasses import dataclass
from math import hypot, inf

from streamer.estimation.model.terms import RC_TAUS_S

# A normal distribution holds 95 % within this many standard deviations.
NORMAL_SIGMAS = 1.96
# No reference is finer than this, in points.
FINEST_REFERENCE_PCT = 0.2


@dataclass(frozen=True, slots=True)
class Horizon:
    """An error's correlation falls as exp(-time / time_s - charge moved / throughput_pct)."""

    time_s: float
    throughput_pct: float = inf


# Chosen by cross-validation over the training sets: about one discharge, a few minutes of driving, one manoeuvre.
LONG, MEDIUM, SHORT = Horizon(1e6, 100.0), Horizon(3600.0, 3.2), Horizon(60.0)
# The fast pairs forget their unknown start within seconds; these three do not.
FAST_PAIRS = 2

VOLTAGE_HORIZONS = (LONG,) * 4 + (MEDIUM,) * 3 + (SHORT, *(Horizon(tau_s) for tau_s in RC_TAUS_S[FAST_PAIRS:]))
FOREST_HORIZONS = (LONG, LONG, MEDIUM, MEDIUM)
VOLTAGE_STATES, FOREST_STATES = len(VOLTAGE_HORIZONS), len(FOREST_HORIZONS)
START_ERRORS = list(range(VOLTAGE_STATES - len(RC_TAUS_S[FAST_PAIRS:]), VOLTAGE_STATES))
# Each list of bases, in filter/measurements.py, ends with those of the errors that are new every second.
VOLTAGE_SIZES, FOREST_SIZES = VOLTAGE_STATES + 3, FOREST_STATES + 2


@dataclass(frozen=True, slots=True)
class Noise:
    """The fitted size of each basis, and the factor from the filter's standard deviation to a 95 % half-width."""

    voltage: tuple[float, ...]
    forest: tuple[float, ...]
    voltage_share: float
    """Voltage and forest read the same sensor, so each may claim only its share of the evidence."""
    capacity_share: float
    """The standard deviation of the capacity from trip to trip, as a share of it."""
    bound_sigmas: float
    jump_share: float = 1.0
    """The share of the usual chance that a gap hides a charge or a drive. --learn knows the logger, and sets it."""
    reference_pct: float = FINEST_REFERENCE_PCT
    """How far the labels themselves may be off, as a 95 % half-width. No amount of them takes that away."""
    reference_share: float = 0.0
    """Labels that are counted down from full are off by this share of the way besides, as the capacity is."""
    steady_gaps: bool = False
    """Whether the current goes on through the logger's long gaps. --learn finds that out."""

    @property
    def level_v(self) -> float:
        """The circuit's lasting shift in voltage, whatever the load."""
        return hypot(self.voltage[1], self.voltage[5])

    @property
    def shift_pct(self) -> float:
        """Its lasting shift in SOC."""
        return hypot(self.voltage[0], self.voltage[4])

    @property
    def drop_share(self) -> float:
        """Its lasting error as a share of the drop."""
        return hypot(self.voltage[2], self.voltage[6])
