"""The report's plots, as PNG. They hold none of the user's text: names stand in the page around them."""

from collections.abc import Mapping
from io import BytesIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from streamer.evaluation.evaluate import Evaluation

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {"fused": "#0072b2", "forest": "#009e73", "counter": "#e69f00", "circuit": "#cc79a7", "reference": "black"}
WIDTH_IN, DPI = 10, 120
# A gap is a step that is both long in itself and long for its trip.
MIN_GAP_S, MIN_GAP_STEPS = 5.0, 5
TIME_UNITS = (("days", 86400.0), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))
MIN_UNITS_ON_AXIS = 3


def broken_at_gaps(elapsed_s: NDArray[np.float64], *series: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the times and the series where all are known, with NaN in each gap, which lifts the pen."""
    table = np.array([elapsed_s, *series])
    table = table[:, np.isfinite(table).all(axis=0)]
    steps_s = np.diff(table[0])
    if not (steps_s > 0).any():
        return table
    longest_s = max(MIN_GAP_S, MIN_GAP_STEPS * float(np.median(steps_s[steps_s > 0])))
    return np.insert(table, np.flatnonzero((steps_s > longest_s) | (steps_s < 0)) + 1, np.nan, axis=1)


def trip_plot(trip: Evaluation) -> bytes:
    """Plot the estimate with its bounds, its error, and the errors of its parts."""
    fused = trip.tracks["fused"]
    span_s = float(np.ptp(fused.elapsed_s))
    unit, unit_s = next((u for u in TIME_UNITS if span_s >= MIN_UNITS_ON_AXIS * u[1]), TIME_UNITS[-1])

    def line(axes: Axes, values: NDArray[np.float64], label: str) -> None:
        time_s, y = broken_at_gaps(fused.elapsed_s, values)
        if len(y):
            missing = np.pad(np.isnan(y), 1, constant_values=True)
            alone = np.flatnonzero(missing[:-2] & missing[2:]).tolist()
            marker = "." if alone else ""
            axes.plot(time_s / unit_s, y, color=COLOURS[label], label=label, lw=1.2, marker=marker, markevery=alone)

    def band(axes: Axes, low: NDArray[np.float64], high: NDArray[np.float64]) -> None:
        time_s, low, high = broken_at_gaps(fused.elapsed_s, low, high)
        axes.fill_between(time_s / unit_s, low, high, color=COLOURS["fused"], alpha=0.18, lw=0, label="95 % bounds")

    figure = Figure(figsize=(WIDTH_IN, 6.5), layout="constrained")
    soc, error, parts = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1.3))
    band(soc, fused.low_pct, fused.high_pct)
    line(soc, fused.soc_pct, "fused")
    line(soc, fused.reference_pct, "reference")
    band(error, fused.low_pct - fused.reference_pct, fused.high_pct - fused.reference_pct)
    line(error, fused.error_pct, "fused")
    for method, track in trip.tracks.items():
        if method != "fused":
            line(parts, track.error_pct, method)
    for axes in (error, parts):
        axes.axhline(0, color=COLOURS["reference"], lw=0.8)
    soc.set(ylabel="SOC (%)")
    error.set(ylabel="Error (points)")
    parts.set(ylabel="Error of each part\nalone (points)", xlabel=f"Time ({unit})")
    return png(figure)


def error_distribution_plot(pooled: Evaluation) -> bytes:
    """Plot the share of rows within each size of error."""
    figure = Figure(figsize=(WIDTH_IN, 3), layout="constrained")
    axes = figure.subplots()
    share_pct = np.linspace(0, 100, 501)
    for method, track in pooled.tracks.items():
        if pooled.metrics[method].rows:
            error_pct = np.nanpercentile(np.abs(track.error_pct), share_pct)
            width, layer = (2, 3) if method == "fused" else (1.2, 2)
            axes.plot(error_pct, share_pct, color=COLOURS[method], label=method, lw=width, zorder=layer)
    axes.set(xlabel="Absolute error (points)", ylabel="Rows within it (%)", xlim=(0, None), ylim=(0, 101))
    return png(figure)


def importance_plot(importance: Mapping[str, float], meaning: str) -> bytes:
    """Plot a bar for each input, the most important on top."""
    figure = Figure(figsize=(WIDTH_IN, 1 + 0.22 * len(importance)), layout="constrained")
    axes, names = figure.subplots(), sorted(importance, key=importance.__getitem__)
    axes.barh(names, [importance[name] for name in names], color=COLOURS["forest"])
    axes.set(xlabel=meaning)
    return png(figure)


def png(figure: Figure) -> bytes:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.align_ylabels()
    image = BytesIO()
    figure.savefig(image, format="png", dpi=DPI, metadata={"Software": None})
    return image.getvalue()
