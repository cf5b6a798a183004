"""soc-stream with no subcommand: estimate from a source and publish."""

import argparse
import asyncio
import logging
import time
from contextlib import ExitStack
from pathlib import Path

from streamer import service
from streamer.cli.options import model_options, sink_options, source_options
from streamer.estimation.errors import InputError
from streamer.estimation.estimator import Estimator
from streamer.estimation.model.published import PublishedModel
from streamer.learning.folder import open_learnt, pack_of
from streamer.learning.learner import Learner
from streamer.learning.ledger import FOLDER_NAME
from streamer.records.payload import PayloadBuilder
from streamer.sinks.file import check_target
from streamer.storage.database import default_folder
from streamer.storage.keeper import Keeper
from streamer.storage.store import open_store
from streamer.tracker import Tracker

log = logging.getLogger(__name__)


def run(namespace: argparse.Namespace) -> int:
    """Stream until the source ends or a signal comes."""
    if namespace.output is not None:
        inputs: tuple[object, ...] = (namespace.replay, namespace.model, namespace.vehicle, namespace.config)
        inputs += (namespace.gateway, namespace.charger)
        check_target(namespace.output, (str(path) for path in inputs if path))
        if namespace.record and namespace.record.resolve() == Path(namespace.output).resolve():
            raise InputError(f"{namespace.output}: --record and --output cannot share a file. Give each its own.")
    source = source_options.from_arguments(namespace)
    vehicle = namespace.id or source.default_id
    folder, choice = namespace.state_dir or (default_folder(vehicle) if source.live else None), source.choice
    if namespace.learn and folder is None:
        raise InputError("--learn needs somewhere to keep what it learns. Add --state-dir.")
    if isinstance(choice.model, PublishedModel) and namespace.initial_soc is not None:
        log.warning("A published method takes no starting SOC, so --initial-soc sets only coulomb_soc_pct.")
    with open_store(folder, vehicle) as store, ExitStack() as stack:
        learnt = folder / FOLDER_NAME if folder and namespace.learn else None
        pack = pack_of(choice.model, choice.nameplate.profile)
        has_learnt = bool(learnt and learnt.is_dir())  # After a reset, a learnt model's state is not to carry over.
        try:
            if learnt and (model := open_learnt(learnt, choice.model, pack)) is not choice.model:
                choice = model_options.Choice(model, nameplate=choice.nameplate)
        except OSError as error:
            log.error("%s: cannot learn (%s). Estimation goes on; make room, and restart.", learnt, error)
            learnt = None
        estimator = Estimator(choice.model, initial_soc_pct=namespace.initial_soc)
        payloads = PayloadBuilder(vehicle, time.time(), max_error_pct=namespace.max_error)
        payloads.target_soc_pct, payloads.nameplate = namespace.target_soc, choice.nameplate
        payloads.ignore_car_soc = namespace.ignore_car_soc
        tracker = Tracker(estimator, payloads, namespace.publish_interval, namespace.max_charge_kw)
        tracker.pack = pack
        if clock := source.clock:
            tracker.clock, tracker.patience_s = clock, max(tracker.patience_s, source.patience_s) * clock.speed
        keeper = Keeper(store, tracker, live=source.live, queue=not namespace.no_mqtt, any_model=has_learnt)
        stack.callback(keeper.save)
        if keeper.resumed and namespace.initial_soc is not None:
            log.warning("--initial-soc is not used, since there is a saved state. An empty --state-dir starts afresh.")
        choice.announce()
        readings, learner = keeper.remembering(source.readings) if source.live else source.readings, None
        if learnt:
            learner = Learner(learnt, source.choice.model, tracker, dated=not source.live)
            stack.callback(learner.close)
            readings = learner.listening(readings)
        stream = sink_options.Stream(
            f"{vehicle}: {source.name}",
            source.live,
            source.patience_s,
            note=lambda: learner.progress if learner else None,
            set_soc=keeper.set_soc,
            present=(lambda: tracker.present(clock())) if clock else None,
        )
        sinks = sink_options.from_arguments(namespace, store, stream)
        asyncio.run(service.serve(readings, tracker, keeper, sinks))
    return 0
