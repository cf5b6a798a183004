"""What one tick's voltage and forest say about the SOC, linearised for the filter."""

from dataclasses import dataclass
from math import exp, hypot, sqrt

from streamer.estimation.features.rolling import RC_START_SHARES
from streamer.estimation.features.ticks import Tick
from streamer.estimation.model.circuit import GRID_STEP_PCT, invert, secant_v, value_at
from streamer.estimation.model.model import Model
from streamer.estimation.model.noise import FAST_PAIRS, FOREST_STATES, START_ERRORS, VOLTAGE_STATES
from streamer.estimation.model.operating_point import OperatingPoint
from streamer.estimation.model.terms import MINUTE_ROW, RC_TAUS_S, VOLTAGE

# The curve is linearised over this many standard deviations of the SOC on either side; or, when that is wider than the
# second, over the SOCs that the voltage allows.
SPAN_SIGMAS, WIDE_SPAN_PCT = 1.5, 5.0
# These keep the filter from reading detail into the shape of an error. Chosen by cross-validation.
CURVATURE_WEIGHT, WHITE_SOC_PCT, WHITE_DROP_SHARE, WHITE_FOREST_PCT = 30.0, 0.3, 0.03, 2.4
# Readings closer together than this are not independent.
WHITE_SPACING_S = 5.0
# At a start, and so at every lone sample, the fast pairs' currents are known to this share of the present one.
UNKNOWN_SHARE = 0.5
# The model's curve errs in shape as well as level: by its uncertainty over long spans, and by this share over less.
MEDIUM_SHARE = 0.2
# With each point that it is off in SOC, it is off by this much in voltage.
LEVEL_V_PER_PCT = 0.0017
# Where the drop over the slowest pairs stands among the voltage's bases.
SLOW_DROP = 3


@dataclass(frozen=True, slots=True)
class Measurement:
    """residual = slope (s - s_predicted) + each gain times its state + loadings . errors + white noise."""

    residual: float
    slope: float
    offset_gain: float
    curve_gain: float
    resistance_gain: float
    loadings: list[float]
    white_variance: float


def measurements(
    model: Model, tick: Tick, point: OperatingPoint, sigma_pct: float, step_s: float, unsettled_v: float
) -> list[Measurement]:
    """The voltage's, then the forest's. `sigma_pct` is the prediction's, and `step_s` the time since the last."""
    soc_pct, resistances, error, noise = point.soc_pct, point.resistances, point.error, model.noise
    rest_v, forest = value_at(model.circuit.ocv_v, soc_pct), tick.curves.by_forest()
    drop_v = tick.curves.now_v(soc_pct) - rest_v
    slope_v, curvature_v = _linearised(model, tick, point, sigma_pct, drop_v)
    # A sensor that reads b too high makes the circuit subtract too much drop, in each pair as far as it has filled.
    offset_v, unknown_v = resistances[0], resistances[0] * exp(-tick.age_s)
    for k, tau_s in enumerate(RC_TAUS_S):
        unfilled_v = resistances[k + 1] * exp(-tick.age_s / tau_s)
        offset_v += resistances[k + 1] - (1 - RC_START_SHARES[k]) * unfilled_v
        unknown_v += unfilled_v if k < FAST_PAIRS else 0.0
    # The part that never changes is a plain shift. With more of a shape, the filter would expect to find it.
    curve_v = model.shift_sigma_pct * hypot(slope_v, LEVEL_V_PER_PCT)
    shape_v = hypot(error.curve_v, unsettled_v, slope_v * error.aged_pct)
    crowding = max(1.0, WHITE_SPACING_S / step_s) if step_s else 1.0

    scale = tick.noise_scale if forest is None else tick.noise_scale / sqrt(noise.voltage_share)
    sizes = _sized(bases := voltage_bases(slope_v, drop_v, tick.loads, resistances), noise.voltage, scale, shape_v, 4)
    sizes[SLOW_DROP] = bases[SLOW_DROP] * hypot(scale * noise.voltage[SLOW_DROP], model.slow_drop_share)
    for k in START_ERRORS:
        sizes[k] /= tick.noise_scale  # The resistances in their bases have grown already.
    white_v = hypot(WHITE_SOC_PCT * slope_v, WHITE_DROP_SHARE * drop_v, UNKNOWN_SHARE * tick.loads[0] * unknown_v)
    variance = crowding * (hypot(scale * white_v, *sizes[VOLTAGE_STATES:]) ** 2 + CURVATURE_WEIGHT * curvature_v**2)
    residual_v, resistance_v = tick.reading.cell_v - rest_v - drop_v, error.resistance_share * drop_v
    voltage = Measurement(residual_v, slope_v, -offset_v, curve_v, resistance_v, sizes[:VOLTAGE_STATES], variance)
    if forest is None:
        return [voltage]

    scale = tick.noise_scale / sqrt(1 - noise.voltage_share)
    sizes = _sized(forest_bases(forest[1], slope_v), noise.forest, scale, shape_v / slope_v, 2)
    variance = crowding * hypot(scale * WHITE_FOREST_PCT, *sizes[FOREST_STATES:]) ** 2
    drop_pct = error.resistance_share * (value_at(tick.curves.minute, soc_pct) - rest_v) / slope_v
    residual_pct, offset_pct, sizes = forest[0] - soc_pct, offset_v / slope_v, sizes[:FOREST_STATES]
    return [voltage, Measurement(residual_pct, 1.0, -offset_pct, curve_v / slope_v, drop_pct, sizes, variance)]


def voltage_bases(slope_v: float, drop_v: float, loads: list[float], resistances: list[float]) -> list[float]:
    """The circuit errs by a shift in SOC, a shift in voltage, a share of its drop, and its pairs' unknown start."""
    slow_drop_v = resistances[-2] * loads[-2] + resistances[-1] * loads[-1]
    usual = [slope_v, 1.0, drop_v]
    return [*usual, slow_drop_v, *usual, drop_v, *resistances[1 + FAST_PAIRS :], *usual]


def forest_bases(tree_spread_pct: float, slope_v: float) -> list[float]:
    """The forest errs by a shift in SOC and one in voltage, and for a while by more where its trees disagree."""
    return [1.0, 1 / slope_v, 1.0, tree_spread_pct, 1.0, tree_spread_pct]


def _linearised(
    model: Model, tick: Tick, point: OperatingPoint, sigma_pct: float, drop_v: float
) -> tuple[float, float]:
    """The slope of the last minute's curve, and how far the curve bends away from that line."""
    curve, implied_pct, centre_pct = tick.curves.minute, tick.curves.implied_pct, point.soc_pct
    if (span_pct := max(SPAN_SIGMAS * sigma_pct, GRID_STEP_PCT)) > WIDE_SPAN_PCT:
        sizes = _sized(voltage_bases(0.0, drop_v, tick.loads, point.resistances), model.noise.voltage, tick.noise_scale)
        cell_v, reach_v = tick.frame.item(MINUTE_ROW, VOLTAGE), SPAN_SIGMAS * hypot(model.level_sigma_v, *sizes)
        low_pct, high_pct = invert(tick.curves.by_row[MINUTE_ROW], [cell_v - reach_v, cell_v + reach_v])
        span_pct, centre_pct = min(span_pct, max((high_pct - low_pct) / 2, 2 * GRID_STEP_PCT)), implied_pct
    apart_pct = span_pct / SPAN_SIGMAS
    chord_v = (value_at(curve, centre_pct - apart_pct) + value_at(curve, centre_pct + apart_pct)) / 2
    return secant_v(curve, point.soc_pct, span_pct, implied_pct), chord_v - value_at(curve, centre_pct)


def _sized(
    bases: list[float], sizes: tuple[float, ...], scale: float, shape: float = 0.0, medium: int = 0
) -> list[float]:
    """The error in the curve's `shape` joins the long shift in SOC, which comes first, and the one at `medium`."""
    sized = [scale * sizes[k] * basis for k, basis in enumerate(bases)]
    sized[0] = hypot(sized[0], shape)
    sized[medium] = hypot(sized[medium], MEDIUM_SHARE * shape)
    return sized
