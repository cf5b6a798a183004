"""soc-stream spark: estimate for a folder of many vehicles' samples."""

import argparse
import logging
import os
import shutil
import sys
from pathlib import Path
from typing import Any

from streamer.cli.options import assignment_options, config, model_options
from streamer.estimation.errors import InputError
from streamer.fleet.vehicle import Assignments

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="plain trips with a vehicle column, in Parquet or CSV")
    parser.add_argument("--out", metavar="FOLDER", required=True, help="where to write the estimates, in Parquet")
    parser.add_argument("--master", metavar="URL", default="local[*]", help="Spark's master (default: %(default)s)")
    parser.add_argument("--format", choices=("parquet", "csv"), help="(default: by the files' names)")
    parser.add_argument("--checkpoint", metavar="FOLDER", help="keep state here, and read only files that are new")
    parser.add_argument("--follow", action="store_true", help="with --checkpoint, wait for more files")
    parser.add_argument("--conf", metavar="KEY=VALUE", action="append", help="a setting of Spark; repeatable")
    model_options.add_payload_arguments(parser)
    config.add_argument(parser, "vehicles")
    model_options.add_arguments(parser)


def run(namespace: argparse.Namespace) -> int:
    if namespace.follow and not namespace.checkpoint:
        raise InputError("--follow needs somewhere to keep its state. Add --checkpoint.")
    assignments = assignment_options.from_arguments(namespace)
    try:
        from pyspark.errors import AnalysisException, PySparkException
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError("this needs Spark. Install it: pip install 'soc-stream[spark]'") from None
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        raise InputError("Spark needs Java 17 or later. Install it, or set JAVA_HOME.")
    settings = {"spark.sql.session.timeZone": "UTC", "spark.log.level": "ERROR", "spark.ui.enabled": "false"}
    if namespace.master.startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        settings["spark.sql.shuffle.partitions"] = str(os.cpu_count())
    settings |= dict(setting.partition("=")[::2] for setting in namespace.conf or ())
    with (
        SparkSession.builder.master(namespace.master).appName("soc-stream").config(map=settings).getOrCreate() as spark
    ):
        try:
            _estimate_folder(spark, namespace, assignments)
        except AnalysisException as error:
            raise InputError(f"{_first_line(error)} Check FOLDER and --format, and give a new --out.") from None
        except PySparkException as error:
            raise OSError(f"Spark failed: {_first_line(error)}") from None
    return 0


def _estimate_folder(spark: Any, namespace: argparse.Namespace, assignments: Assignments) -> None:
    from streamer.fleet.spark import estimate, plain, usable

    kind = namespace.format or ("csv" if next(Path(namespace.folder).rglob("*.csv*"), None) else "parquet")
    # Without the second, a file with its columns in another order would be misread.
    options = {"header": "true", "enforceSchema": "false"} if kind == "csv" else {}
    samples = spark.read.format(kind).options(**options).load(namespace.folder)
    if namespace.checkpoint is None:
        if skipped := plain(samples).where(~usable()).count():
            log.warning("Skipping %d rows without a valid id, time, voltage or current.", skipped)
        estimate(samples, assignments).write.parquet(namespace.out)
    else:
        stream = spark.readStream.format(kind).options(**options).schema(samples.schema).load(namespace.folder)
        writer = estimate(stream, assignments).writeStream.option("checkpointLocation", namespace.checkpoint)
        (writer if namespace.follow else writer.trigger(availableNow=True)).start(namespace.out).awaitTermination()
    log.info("Wrote %s", namespace.out)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:400]
