"""soc-stream with no subcommand: estimate from a source and publish."""

import argparse
import asyncio
import logging
import time
from pathlib import Path

from streamer import service
from streamer.cli.options import config, model_options, sink_options, source_options, trip_options
from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.published.method import PublishedModel
from streamer.records.payload import VEHICLE_ID, PayloadBuilder
from streamer.sinks.file import check_target
from streamer.storage.database import default_folder
from streamer.storage.keeper import Keeper
from streamer.storage.store import open_store
from streamer.tracker import Tracker

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of the streaming command."""
    config.add_argument(parser)
    source_options.add_arguments(parser)
    group = parser.add_argument_group("stream")
    group.add_argument(
        "--initial-soc", metavar="PCT", type=model_options.percent, help="the SOC at the start, if you know it"
    )
    group.add_argument(
        "--id", metavar="NAME", type=vehicle_id, help="names the topics (default: car if live, and otherwise replay)"
    )
    group.add_argument(
        "--state-dir",
        metavar="DIR",
        type=Path,
        help="keep the state and unsent estimates here (default if live: ~/.local/state/soc-stream/ID)",
    )
    model_options.add_max_error_argument(group)
    sink_options.add_arguments(parser)
    model_options.add_arguments(parser)
    trip_options.add_arguments(parser)


def run(namespace: argparse.Namespace) -> int:
    """Stream until the source ends or a signal comes."""
    if namespace.output is not None:
        inputs = (namespace.replay, namespace.model, namespace.vehicle, namespace.config)
        check_target(namespace.output, (str(path) for path in inputs if path))
        if namespace.record and namespace.record.resolve() == Path(namespace.output).resolve():
            raise InputError(f"{namespace.output}: --record and --output cannot share a file. Give each its own.")
    source = source_options.from_arguments(namespace)
    vehicle = namespace.id or source.default_id
    estimator = Estimator(source.choice.model, initial_soc_pct=namespace.initial_soc)
    if isinstance(estimator.model, PublishedModel) and namespace.initial_soc is not None:
        log.warning("A published method takes no starting SOC, so --initial-soc sets only coulomb_soc_pct.")
    payloads = PayloadBuilder(vehicle, start_unix_s=time.time(), max_error_pct=namespace.max_error)
    tracker = Tracker(estimator, payloads, namespace.publish_interval)
    with open_store(namespace.state_dir or (default_folder(vehicle) if source.live else None), vehicle) as store:
        keeper = Keeper(store, tracker, live=source.live, queue=not namespace.no_mqtt)
        if keeper.resumed and namespace.initial_soc is not None:
            log.warning("--initial-soc is not used, since there is a saved state. An empty --state-dir starts afresh.")
        sinks = sink_options.from_arguments(namespace, store, f"{vehicle}: {source.name}", live=source.live)
        source.choice.announce()
        try:
            asyncio.run(service.serve(source.readings, tracker, keeper, sinks))
        finally:
            keeper.save()
    return 0


def vehicle_id(text: str) -> str:
    """Parse a name that can be a level of a topic, for argparse."""
    if not VEHICLE_ID.fullmatch(text):
        raise argparse.ArgumentTypeError(f"{text!r} cannot name a topic; use 1 to 64 of A-Z, a-z, 0-9, _ and -")
    return text
