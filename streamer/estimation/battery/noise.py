"""How the circuit and the forest err.

Their errors last for minutes to days. Each such error is a state of the filter with unit variance, and enters its
measurement multiplied by a basis (what the error is proportional to) and a size that training fits.
"""

from dataclasses import dataclass
from math import hypot, inf

from streamer.estimation.battery.features import RC_TAUS_S

# A normal distribution holds 95 % within this many standard deviations.
NORMAL_SIGMAS = 1.96


@dataclass(frozen=True, slots=True)
class Horizon:
    """An error's correlation falls as exp(-time / time_s - charge moved / throughput_pct)."""

    time_s: float
    throughput_pct: float = inf


# Chosen by cross-validation over the training sets: about one discharge, a few minutes of driving, one manoeuvre.
LONG, MEDIUM, SHORT = Horizon(1e6, 100.0), Horizon(3600.0, 3.2), Horizon(60.0)
# The fast pairs forget their unknown start within seconds; these three do not.
SLOW_PAIRS = (2, 3, 4)

VOLTAGE_HORIZONS = (LONG,) * 4 + (MEDIUM,) * 3 + (SHORT, *(Horizon(RC_TAUS_S[k]) for k in SLOW_PAIRS))
FOREST_HORIZONS = (LONG, LONG, MEDIUM, MEDIUM)
START_ERRORS = range(len(VOLTAGE_HORIZONS) - len(SLOW_PAIRS), len(VOLTAGE_HORIZONS))
# Each list of bases ends with those of the errors that are new every second.
VOLTAGE_SIZES, FOREST_SIZES = len(VOLTAGE_HORIZONS) + 3, len(FOREST_HORIZONS) + 2


def voltage_bases(slope_v: float, drop_v: float, loads: list[float], resistances: list[float]) -> list[float]:
    """The circuit errs by a shift in SOC, a shift in voltage, a share of its drop, and its pairs' unknown start."""
    slow_drop_v = resistances[-2] * loads[-2] + resistances[-1] * loads[-1]
    return [
        *(slope_v, 1.0, drop_v, slow_drop_v),
        *(slope_v, 1.0, drop_v),
        drop_v,
        *resistances[1 + SLOW_PAIRS[0] :],
        *(slope_v, 1.0, drop_v),
    ]


def forest_bases(tree_spread_pct: float, slope_v: float) -> list[float]:
    """The forest errs by a shift in SOC and one in voltage, and for a while by more where its trees disagree."""
    return [1.0, 1 / slope_v, *(1.0, tree_spread_pct) * 2]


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


@dataclass(frozen=True, slots=True)
class Spread:
    """Standard deviations of how far a battery may be from the one that the model was trained on."""

    soc_pct: float = 0.0
    cell_v: float = 0.0
    resistance_share: float = 0.0
    capacity_share: float = 0.0
