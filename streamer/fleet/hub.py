"""Broker -> workers -> broker, in one loop."""

import logging
import select
import time
from collections import deque
from collections.abc import Callable
from math import inf

from streamer.fleet.inputs import Inputs, Route
from streamer.fleet.link import MAX_UNACKNOWLEDGED, Link
from streamer.fleet.metrics import Metrics
from streamer.fleet.shard import Answer
from streamer.fleet.vehicle import Item
from streamer.fleet.workers import Workers
from streamer.mqtt.broker_address import BrokerAddress
from streamer.mqtt.connection import TOPIC_ROOT
from streamer.records.nameplate import Nameplate
from streamer.records.reading import Silence
from streamer.sources.live.gateways.messages import BadPayloadError

log = logging.getLogger(__name__)

# With this many samples waiting for one worker we stop reading, and the broker holds the rest.
MAX_QUEUED_ROWS = 5000
# About 250 MB. They pile up only while the broker takes nothing.
MAX_UNSENT = 500_000
READS_AT_ONCE, WAIT_S = 200, 0.05
# A bad sender would otherwise fill the log.
REPORT_EVERY_S, MAX_REPORTED = 60.0, 20
# On the way out, the broker gets this long to take the last estimates.
DRAIN_TIMEOUT_S = 10.0


class Hub:
    def __init__(
        self,
        broker: BrokerAddress,
        name: str,
        routes: list[Route],
        nameplate_for: Callable[[str], Nameplate],
        workers: Workers,
        max_vehicles: int,
    ) -> None:
        self.metrics = Metrics()
        self._inputs, self._workers, self._max_vehicles = Inputs(routes, nameplate_for), workers, max_vehicles
        self._link = Link(broker, name, [each.subscription for each in routes], self._receive)
        # A kill left its vehicles online.
        self._unsent = deque((name, "availability", "offline") for name in workers.known if workers.after_kill)
        self._answers: dict[int, Answer] = {}
        self._reported: set[tuple[str, str]] = set()
        self._tidied_s = -inf
        self._accepting = True
        self.metrics.active.set_function(lambda: sum(answer.active for answer in list(self._answers.values())))
        self.metrics.known.set_function(lambda: len(workers.known))
        self.metrics.queued.set_function(lambda: sum(worker.rows for worker in workers.all))
        self.metrics.unsent.set_function(lambda: self._outstanding)
        self.metrics.connected.set_function(lambda: self._link.problem is None)

    def problem(self) -> str | None:
        unsaved = any(answer.unsaved for answer in list(self._answers.values()))
        return self._link.problem or ("the state cannot be saved" if unsaved else None)

    def run(self, stopping: Callable[[], bool]) -> None:
        """Serve until told to stop; then estimate what has arrived, save, and deliver."""
        while not stopping():
            self._turn()
        self._accepting = False
        self._link.hold()
        while any(worker.busy or worker.queue for worker in self._workers.all):
            self._turn()
        for k, answer in enumerate(self._workers.finish()):
            self._take(k, answer)
        self._workers.all.clear()
        deadline_s = time.monotonic() + DRAIN_TIMEOUT_S
        while self._outstanding and self._link.socket and time.monotonic() < deadline_s:
            self._turn()
        if self._outstanding:
            log.warning("%d messages could not be delivered.", self._outstanding)
        self._link.close()

    @property
    def _outstanding(self) -> int:
        return len(self._unsent) + self._link.unacknowledged

    def _turn(self) -> None:
        link, workers = self._link, self._workers.all
        link.upkeep()
        sockets = [link.socket] if link.socket else []
        listening = sockets if all(worker.rows < MAX_QUEUED_ROWS for worker in workers) else []
        wait_s = 0.0 if listening and link.has_read_ahead else WAIT_S
        ready, _, _ = select.select([*listening, *workers], sockets if link.wants_to_write else [], [], wait_s)
        for _ in range(READS_AT_ONCE * len(listening)):
            if not (link.socket and (link.has_read_ahead or select.select(sockets, [], [], 0)[0])):
                break
            link.read()
        for vehicle, items in self._inputs.due(time.time()) if link.socket else self._inputs.interrupt():
            self._put(vehicle, items)
        now_s = time.monotonic()
        for k, worker in enumerate(workers):
            if worker in ready:
                self._take(k, worker.answer())
            if self._accepting or worker.queue:
                worker.feed(now_s)
        self._publish()
        if now_s - self._tidied_s > REPORT_EVERY_S:
            self._tidied_s = now_s
            self._reported.clear()
            self._inputs.forget_old(time.time())

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        known = self._workers.known
        try:
            vehicle, route = self._inputs.match(topic)
            if vehicle not in known and len(known) >= self._max_vehicles:
                raise BadPayloadError(f"there are already {self._max_vehicles} vehicles; raise --max-vehicles")
            rows, fault = self._inputs.read(vehicle, route, payload, time.time(), retained=retained)
        except BadPayloadError as error:
            return self._refuse(topic, str(error))
        if fault:
            self._refuse(topic, fault)
        if rows or (route.gateway and not retained):
            known.add(vehicle)
        if rows:
            self._put(vehicle, rows)

    def _put(self, vehicle: str, items: list[Item]) -> None:
        self.metrics.samples.inc(len(items) - isinstance(items[-1], Silence))
        self._workers.put(vehicle, items)

    def _refuse(self, topic: str, fault: str) -> None:
        self.metrics.bad.inc()
        if (topic, fault) not in self._reported and len(self._reported) < MAX_REPORTED:
            self._reported.add((topic, fault))
            log.warning("%s: refused: %s.", ascii(topic[:150]), fault)

    def _take(self, worker: int, answer: Answer) -> None:
        self._answers[worker] = answer
        self.metrics.late.inc(answer.late)
        self.metrics.estimates.inc(sum(level == "estimates" for _, level, _ in answer.messages))
        for warning in answer.warnings:
            log.warning("%s", warning)
        # A state that has to wait would arrive as a value from the past; the heartbeat brings the present one.
        current = self._link.problem is None and len(self._unsent) < MAX_UNACKNOWLEDGED
        self._unsent += (message for message in answer.messages if current or message[1] != "state")
        while len(self._unsent) > MAX_UNSENT:
            self._unsent.popleft()
            self.metrics.dropped.inc()

    def _publish(self) -> None:
        while self._unsent and self._link.problem is None and self._link.unacknowledged < MAX_UNACKNOWLEDGED:
            vehicle, level, text = self._unsent.popleft()
            # The next state or heartbeat makes up for a lost one, so that takes no acknowledgement.
            self._link.publish(
                f"{TOPIC_ROOT}/{vehicle}/{level}", text, int(level != "state"), retain=level != "estimates"
            )
