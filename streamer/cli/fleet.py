"""soc-stream fleet: estimate for every vehicle that publishes samples."""

import argparse
import logging
import os
import signal
import threading
from pathlib import Path

from streamer.cli.options import assignment_options, broker_options, config, model_options, sink_options
from streamer.cli.stream import vehicle_id
from streamer.fleet.hub import Hub
from streamer.fleet.inputs import OWN_ROUTE, gateway_routes, read_routes
from streamer.fleet.learning import Learning
from streamer.fleet.workers import open_workers
from streamer.learning.ledger import FOLDER_NAME
from streamer.service import STOP_SIGNALS
from streamer.storage.database import default_folder
from streamer.web.server import serve_http

log = logging.getLogger(__name__)

HTTP_ADDRESS = ("127.0.0.1", 9108)
# One connection cannot feed more than this many.
MAX_DEFAULT_WORKERS = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    config.add_argument(parser, "vehicles", "inputs")
    group = parser.add_argument_group("broker")
    group.add_argument("--mqtt", metavar="URL", help="mqtt://HOST[:PORT] or mqtts://... (default: localhost:1883)")
    broker_options.add_arguments(group)
    group.add_argument("--gateway", metavar="NAME|FILE", help="also read these gateways: ovms, wican and others")
    group.add_argument("--gateway-topic", metavar="TOPIC", help="their topic, with {id} as a level: ovms/+/{id}")
    group = parser.add_argument_group("fleet")
    group.add_argument("--id", metavar="NAME", type=vehicle_id, default="fleet", help="names its session at the broker")
    group.add_argument("--state-dir", metavar="DIR", type=Path, help="(default: ~/.local/state/soc-stream/ID)")
    workers = min(os.cpu_count() or 1, MAX_DEFAULT_WORKERS)
    group.add_argument(
        "--workers",
        metavar="N",
        type=model_options.whole_number,
        default=workers,
        help="processes that estimate (default: %(default)s)",
    )
    group.add_argument(
        "--max-vehicles", metavar="N", type=model_options.whole_number, default=10_000, help="(default: %(default)s)"
    )
    group.add_argument(
        "--http",
        metavar="[HOST:]PORT",
        type=sink_options.listen_address,
        help="serve /health and /metrics here (default: {}:{})".format(*HTTP_ADDRESS),
    )
    model_options.add_learn_argument(group)
    group.add_argument(
        "--trainings",
        metavar="N",
        type=model_options.whole_number,
        default=1,
        help="with --learn, train this many models at once (default: %(default)s)",
    )
    model_options.add_payload_arguments(group)
    model_options.add_arguments(parser)


def run(namespace: argparse.Namespace) -> int:
    broker, assignments = broker_options.from_arguments(namespace), assignment_options.from_arguments(namespace)
    routes = [OWN_ROUTE, *read_routes(namespace.config_table.tables("inputs") if namespace.config_table else ())]
    if namespace.gateway:
        routes += gateway_routes(namespace.gateway, namespace.gateway_topic)
    stop = threading.Event()
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: stop.set())
    folder = namespace.state_dir or default_folder(namespace.id)
    learning = Learning(folder / FOLDER_NAME, namespace.trainings) if namespace.learn else None
    with open_workers(folder, assignments, namespace.workers, learning) as workers:
        hub = Hub(broker, namespace.id, routes, assignments.nameplate_for, workers, namespace.max_vehicles)
        with serve_http(
            namespace.http or HTTP_ADDRESS, hub.metrics.routes(hub.problem), any_port=not namespace.http
        ) as url:
            log.info("Health and metrics are at %shealth and %smetrics", url, url)
            hub.run(stop.is_set)
    return 0
