"""What the fleet serves over HTTP: /health and, for Prometheus, /metrics."""

import json
from collections.abc import Callable
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, generate_latest

from streamer.web.server import Route


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()

        def counter(name: str, meaning: str) -> Counter:
            return Counter(f"soc_stream_{name}", meaning, registry=registry)

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"soc_stream_{name}", meaning, registry=registry)

        self.samples = counter("samples", "Samples accepted")
        self.late = counter("late_samples", "Samples dropped as duplicate or late")
        self.bad = counter("bad_payloads", "Messages refused in whole or in part")
        self.estimates = counter("estimates", "Estimates made")
        self.dropped = counter("dropped_messages", "Estimates dropped because the broker denied them for too long")
        self.active = gauge("active_vehicles", "Vehicles in memory")
        self.known = gauge("known_vehicles", "Vehicles ever seen")
        self.queued = gauge("queued_samples", "Samples waiting for a worker")
        self.unsent = gauge("unsent_messages", "Estimates that the broker has not taken")
        self.connected = gauge("connected", "1 while connected to the broker")

    def routes(self, problem: Callable[[], str | None]) -> dict[str, Route]:
        def health(_: dict[str, str]) -> tuple[HTTPStatus, str, bytes]:
            reason = problem()
            body = json.dumps({"status": "degraded" if reason else "ok", "reason": reason}).encode()
            return HTTPStatus.SERVICE_UNAVAILABLE if reason else HTTPStatus.OK, "application/json", body

        return {
            "/health": health,
            "/metrics": lambda _: (HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest(self._registry)),
        }
