"""Estimate on Spark: a DataFrame of samples in, a DataFrame of estimates out."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, get_args, get_type_hints

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from streamer.estimation.battery.model import Battery
from streamer.estimation.errors import InputError
from streamer.fleet.vehicle import KEYS, Assignments, Vehicle
from streamer.records.payload import VEHICLE_ID, Payload

log = logging.getLogger(__name__)

_TYPES = {bool: "boolean", int: "long", float: "double"}
SCHEMA = ", ".join(
    f"{key} {_TYPES.get((get_args(kind) or (kind,))[0], 'string')}" for key, kind in get_type_hints(Payload).items()
)


def estimate(samples: DataFrame, model: Battery | Assignments, *, max_error_pct: float | None = None) -> DataFrame:
    """`samples` has a `vehicle` column and those of the plain trip, in Unix time. It may be a stream.

    `max_error_pct` is the limit for `trusted`: by default 5, or that of the assignments.
    """
    assignments = model if isinstance(model, Assignments) else Assignments(model)
    if max_error_pct is not None:
        assignments = replace(assignments, max_error_pct=max_error_pct)
    rows = plain(samples).where(usable())
    if not rows.isStreaming:
        ordered = rows.repartition("vehicle").sortWithinPartitions("vehicle", *KEYS)
        return ordered.mapInPandas(partial(_back_fill, assignments), SCHEMA)

    def go_on(key: tuple[str], tables: Iterable[pd.DataFrame], state: Any) -> Iterator[pd.DataFrame]:
        vehicle = assignments.new_vehicle(key[0])
        try:
            if state.exists:
                vehicle.restore(bytes(state.get[0]))
        except InputError as error:
            log.warning("%s: %s", key[0], error)
        yield from _estimates(vehicle, pd.concat(list(tables)).sort_values(list(KEYS)))
        state.update((vehicle.snapshot(),))

    return rows.groupBy("vehicle").applyInPandasWithState(go_on, SCHEMA, "snapshot binary", "append", "NoTimeout")


def plain(samples: DataFrame) -> DataFrame:
    """The vehicle and the plain trip's columns as numbers, with null for what is missing or no finite number."""
    present = set(samples.columns)
    if missing := {"vehicle", *KEYS[:3]} - present - ({"time_s"} if "time" in present else set()):
        raise InputError(f"the samples have no column {min(missing)}. Found: {', '.join(samples.columns)}. Rename it.")
    numbers = {key: sql.col(key).try_cast("double") if key in present else sql.lit(None).cast("double") for key in KEYS}
    if "time_s" not in present:
        numbers["time_s"] = sql.col("time").try_cast("timestamp").cast("double")
    # To Spark, NaN is greater than infinity.
    finite = (sql.when(sql.abs(number) < float("inf"), number).alias(key) for key, number in numbers.items())
    return samples.select(sql.col("vehicle").cast("string"), *finite)


def usable() -> Any:
    """Whether a row of `plain` is a sample."""
    named = sql.coalesce(sql.col("vehicle").rlike(rf"\A{VEHICLE_ID.pattern}\z"), sql.lit(False))
    return named & sql.col("time_s").isNotNull() & sql.col("voltage_v").isNotNull() & sql.col("current_a").isNotNull()


def _back_fill(assignments: Assignments, tables: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """A partition comes sorted and in pieces, so a history of any length fits in memory."""
    vehicle = None
    for table in tables:
        for name, rows in table.groupby("vehicle", sort=False):
            if vehicle is None or vehicle.tracker.payloads.vehicle != name:
                vehicle = assignments.new_vehicle(name)
            yield from _estimates(vehicle, rows)


def _estimates(vehicle: Vehicle, table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    numbers = table[list(KEYS)]
    rows = numbers.astype(object).where(numbers.notna(), None).itertuples(index=False, name=None)
    if payloads := list(filter(None, map(vehicle.step, rows))):
        yield pd.DataFrame(payloads, dtype=object)
