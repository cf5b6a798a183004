"""Metrics as a text table and as JSON, and the headings that the HTML report shares."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from streamer.evaluation.evaluate import Evaluation
from streamer.evaluation.metrics import MISLEADING_MISS_PCT, Metrics

JSON_SCHEMA = 1
# R2 has no floor, and a trip whose SOC hardly moves would burst its column.
LOWEST_SHOWN = -999
METHOD_WIDTH = 7


class Column(NamedTuple):
    """In the text table, `width` holds the widest figure, and `short` stands for a heading that is wider still."""

    heading: str
    field: str
    decimals: int
    width: int
    short: str = ""


COLUMNS = (
    Column("RMSE", "rmse_pct", 2, 6),
    Column("MAE", "mae_pct", 2, 6),
    Column("Max", "max_error_pct", 2, 6),
    Column("Std", "error_std_pct", 2, 6),
    Column("MAPE %", "mape_pct", 2, 7),
    Column("R2", "r2", 3, 8),
    Column("Inside %", "coverage_pct", 1, 6, "Inside"),
    Column("+/-", "half_width_pct", 2, 5),
    Column("Misleading %", "misleading_pct", 1, 7, "Mislead"),
    Column("ok %", "ok_pct", 1, 5, "ok"),
)
HEADINGS = tuple(column.heading for column in COLUMNS)
KEY = (
    "Errors are in percentage points. Inside: % of rows with the reference within\n"
    "the 95 % bounds. +/-: their mean half-width. Misleading: % of rows whose status\n"
    f"is ok though the bounds miss by over {MISLEADING_MISS_PCT:g} points. Forest, counter and circuit\n"
    "filter are each scored alone. A dash means that the figure is not defined."
)


def figures(metrics: Metrics) -> list[str]:
    """Return the text under each of HEADINGS."""
    return [_figure(getattr(metrics, column.field), column.decimals) for column in COLUMNS]


def _figure(value: float | None, decimals: int) -> str:
    if value is None:
        return "-"
    return f"<{LOWEST_SHOWN}" if value < LOWEST_SHOWN else f"{value:.{decimals}f}"


def as_text(trips: Sequence[Evaluation], pooled: Evaluation) -> str:
    """Return a plain table for 80 columns. A name has a line to itself, so that none is cut."""
    blocks = [(trip.name, trip) for trip in trips]
    if len(trips) > 1:
        blocks.append((f"All {len(trips)} trips pooled", pooled))
    lines, headings = [], [column.short or column.heading for column in COLUMNS]
    for title, evaluation in blocks:
        lines += [f"{title} ({evaluation.metrics['fused'].rows:,} rows)", _line("", headings)]
        lines += [*(_line(method, figures(metrics)) for method, metrics in evaluation.metrics.items()), ""]
    return "\n".join([*lines, KEY])


def _line(method: str, cells: Sequence[str]) -> str:
    return method.ljust(METHOD_WIDTH) + "".join(f" {cell:>{c.width}}" for cell, c in zip(cells, COLUMNS, strict=True))


def as_json(trips: Sequence[Evaluation], pooled: Evaluation, *, model_name: str, initial_soc_pct: float | None) -> str:
    """Return every figure, unrounded, with null for those that are not defined."""

    def by_method(evaluation: Evaluation) -> dict[str, object]:
        return {method: asdict(metrics) for method, metrics in evaluation.metrics.items()}

    document = {
        "schema": JSON_SCHEMA,
        "model": model_name,
        "initial_soc_pct": initial_soc_pct,
        "trips": [{"name": trip.name, **by_method(trip)} for trip in trips],
        "pooled": by_method(pooled),
    }
    return json.dumps(document, indent=2, allow_nan=False)
