"""Estimate on Spark: a DataFrame of samples in, a DataFrame of estimates out."""

import logging
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, get_args, get_type_hints

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from streamer.estimation.errors import InputError
from streamer.estimation.model.model import Battery
from streamer.fleet import spark_state
from streamer.fleet.vehicle import KEYS, WALLBOX_KEYS, Assignments, Vehicle
from streamer.learning import undo
from streamer.learning.folder import check_learnable
from streamer.learning.learner import learnt_model
from streamer.learning.ledger import FOLDER_NAME
from streamer.records.payload import Payload
from streamer.records.settings import VEHICLE_ID
from streamer.sources.files.tables.wallbox import PLUGGED_WORDS

log = logging.getLogger(__name__)

_TYPES = {bool: "boolean", int: "long", float: "double"}
SCHEMA = ", ".join(
    f"{key} {_TYPES.get((get_args(kind) or (kind,))[0], 'string')}" for key, kind in get_type_hints(Payload).items()
)


@dataclass(frozen=True)
class Job:
    """All that a task is sent. A learnt model is not in it: the executor reads one when it comes to that vehicle."""

    assignments: Assignments
    learnt: Path | None = None
    """What `learnt_folder` returns."""
    warn: Callable[[str], None] = log.warning
    count_late: Callable[[int], None] | None = None
    """These two are called on the executors. Late rows are those no newer than an earlier batch's."""
    learn: bool = False

    def estimate(self, samples: DataFrame) -> DataFrame:
        if self.learn:
            for model in (self.assignments.default, *(model for _, model in self.assignments.by_pattern)):
                check_learnable(model)
        rows = plain(samples)
        rows = rows.where(usable(rows))
        if rows.isStreaming:
            groups = rows.groupBy("vehicle")
            return groups.applyInPandasWithState(self._go_on, SCHEMA, "snapshot binary", "append", "NoTimeout")
        ordered = rows.repartition("vehicle").sortWithinPartitions(*rows.columns)
        return ordered.mapInPandas(self._back_fill, SCHEMA)

    def _go_on(self, key: Any, tables: Iterable[pd.DataFrame], state: Any) -> Iterator[pd.DataFrame]:
        with _scratch_folder() as folder:
            snapshot = spark_state.unpacked(bytes(state.get[0]), folder) if state.exists else b""
            vehicle = self._new_vehicle(key[0], folder, snapshot)
            try:
                if snapshot:
                    vehicle.restore(snapshot, any_model=self.learnt is not None)
            except InputError as error:
                self.warn(f"{key[0]} starts afresh: {error}")
            yield from self._estimates(vehicle, _in_order(pd.concat(list(tables), ignore_index=True)))
            if vehicle.late and self.count_late:
                self.count_late(vehicle.late)
            state.update((spark_state.packed(vehicle.snapshot(), folder),))

    def _back_fill(self, tables: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """A partition comes sorted and in pieces, so a history of any length fits in memory."""
        pieces = (piece for table in tables for piece in table.groupby("vehicle", sort=False))
        for name, own in groupby(pieces, key=lambda piece: str(piece[0])):
            with _scratch_folder() as folder:
                vehicle = self._new_vehicle(name, folder)
                for _, rows in own:
                    yield from self._estimates(vehicle, rows)

    def _estimates(self, vehicle: Vehicle, table: pd.DataFrame) -> Iterator[pd.DataFrame]:
        numbers = table[[*KEYS, *WALLBOX_KEYS] if "plugged" in table else list(KEYS)]
        rows = numbers.astype(object).where(numbers.notna(), None).itertuples(index=False, name=None)
        if payloads := list(filter(None, map(vehicle.step, rows))):
            yield pd.DataFrame(payloads, dtype=object)
        if notice := vehicle.tracker.notice:
            self.warn(f"{vehicle.tracker.payloads.vehicle}: {notice}")
            vehicle.tracker.notice = None

    def _new_vehicle(self, name: str, folder: Path, snapshot: bytes = b"") -> Vehicle:
        if self.learnt and not self.learnt.is_dir():
            raise InputError(f"an executor cannot see {self.learnt}. Mount or copy it to that path on every machine.")
        if self.learn:
            if self.learnt and (self.learnt / name).is_dir() and not folder.exists():
                shutil.copytree(self.learnt / name, folder, ignore=shutil.ignore_patterns(undo.FOLDER_NAME))
            return self.assignments.new_learning_vehicle(name, folder, snapshot)
        model = None
        try:
            if self.learnt and (self.learnt / name).is_dir():
                model = learnt_model(self.learnt / name, self.assignments.model_for(name))
        except (InputError, OSError) as error:
            self.warn(f"{name} runs without its learnt model: {error}")
        return self.assignments.new_vehicle(name, model)


def estimate(
    samples: DataFrame,
    model: Battery | Assignments,
    *,
    max_error_pct: float | None = None,
    learnt: str | PathLike[str] | None = None,
    learn: bool = False,
) -> DataFrame:
    """`samples` has a `vehicle` column and those of the plain trip, in Unix time. It may be a stream.

    `max_error_pct` is the limit for `trusted`: by default 5, or that of the assignments. `learnt` is the state folder
    of a fleet that learns, at the same path on every executor. A vehicle with a model there gets that one.
    With `learn`, each vehicle learns as it goes.
    """
    assignments = model if isinstance(model, Assignments) else Assignments(model)
    if max_error_pct is not None:
        assignments = replace(assignments, max_error_pct=max_error_pct)
    return Job(assignments, None if learnt is None else learnt_folder(Path(learnt)), learn=learn).estimate(samples)


def learnt_folder(state: Path) -> Path:
    """Where a fleet's state folder has a folder for each vehicle."""
    folder = state.absolute() / FOLDER_NAME
    if (folder / "ledger.json").exists():
        raise InputError(
            f"{state} is one vehicle's state, not a fleet's. Link its {FOLDER_NAME} folder as DIR/{FOLDER_NAME}/ID, "
            "with the vehicle's id, and give DIR."
        )
    if not folder.is_dir():
        raise InputError(
            f"{state}: nothing has been learnt here. Give the --state-dir of a fleet that ran with --learn."
        )
    return folder


def plain(samples: DataFrame, *kept: str) -> DataFrame:
    """The vehicle and the plain trip's columns as numbers, with null for what is missing or no finite number.

    The wallbox's two columns are there only if the samples have either.
    """
    present = set(samples.columns)
    if missing := {"vehicle", *KEYS[:3]} - present - ({"time_s"} if "time" in present else set()):
        raise InputError(f"the samples have no column {min(missing)}. Found: {', '.join(samples.columns)}. Rename it.")
    numbers = {key: sql.col(key).try_cast("double") if key in present else sql.lit(None).cast("double") for key in KEYS}
    if "time_s" not in present:
        numbers["time_s"] = sql.col("time").try_cast("timestamp").cast("double")
    if not present.isdisjoint(WALLBOX_KEYS):
        power, plug = (sql.col(key) if key in present else sql.lit(None).cast("string") for key in WALLBOX_KEYS)
        numbers |= {"charger_power_w": power.try_cast("double"), "plugged": _plugged(plug)}
    # To Spark, NaN is greater than infinity.
    finite = (sql.when(sql.abs(number) < float("inf"), number).alias(key) for key, number in numbers.items())
    return samples.select(sql.col("vehicle").cast("string"), *finite, *kept)


def usable(rows: DataFrame | None = None) -> Any:
    """Whether a row of `plain` is a sample; or a wallbox's report, if these `rows` have its columns."""
    named = sql.coalesce(sql.col("vehicle").rlike(rf"\A{VEHICLE_ID.pattern}\z"), sql.lit(False))
    says = sql.col("voltage_v").isNotNull() & sql.col("current_a").isNotNull()
    if rows is not None and "plugged" in rows.columns:
        says |= sql.coalesce(*WALLBOX_KEYS).isNotNull()
    return named & sql.col("time_s").isNotNull() & says


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    """Where one vehicle may learn, on the executor's own disk. It does not exist yet."""
    with TemporaryDirectory(prefix="soc-stream-") as place:
        yield Path(place, FOLDER_NAME)


def _plugged(column: Any) -> Any:
    """1 or 0, from a boolean, a number or a word."""
    word, number = sql.lower(sql.trim(column.cast("string"))), column.try_cast("double")
    yes, no = ([text for text, means in PLUGGED_WORDS.items() if means is wanted] for wanted in (True, False))
    return sql.when(word.isin(yes) | (number == 1), 1.0).when(word.isin(no) | (number == 0), 0.0)


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Without repeats. A wallbox's row is no repeat of a sample with its time, and comes before it."""
    if "plugged" not in table:
        return table.sort_values(list(KEYS)).drop_duplicates("time_s")
    table = table.sort_values([*KEYS, *WALLBOX_KEYS], na_position="first")
    kinds = table[["voltage_v", "current_a"]].notna().all(axis=1), table[list(WALLBOX_KEYS)].notna().any(axis=1)
    new_sample, new_report = (kind & ~table["time_s"].where(kind).duplicated() for kind in kinds)
    return table[new_sample | new_report]
