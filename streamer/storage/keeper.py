"""Resume a vehicle from its store, and keep the store up to date."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterable, AsyncIterator
from dataclasses import replace
from math import inf

from streamer.estimation.errors import InputError
from streamer.records.payload import Payload, to_json
from streamer.records.reading import Reading, Silence, steady_s
from streamer.storage.store import Saved, Store
from streamer.tracker import Tracker

log = logging.getLogger(__name__)

# Each save forces a write to the card, and bounds what a power cut can cost.
SAVE_EVERY_S = 30.0
# A computer without a clock battery wakes with the time at which it went down, so it cannot tell how long it was off.
# This is long enough for any charge or drive.
MIN_UNKNOWN_OFF_S = 6 * 3600.0
# A car that gives no sample for this long after a restart is asleep.
ASLEEP_AFTER_S = 10.0


class Keeper:
    """The first of the sinks, so that an estimate is stored before it is seen. `queue` puts it in the outbox."""

    def __init__(self, store: Store, tracker: Tracker, *, live: bool, queue: bool, any_model: bool = False) -> None:
        self._store, self._tracker, self._live, self._queue = store, tracker, live, queue
        self._saved_at_s = -inf
        self._sample_at: tuple[float, float] | None = None
        self._newest: Payload | None = None
        self.resumed = store.saved is not None and self._resume(store.saved, any_model)
        tracker.payloads.next_seq = store.next_seq

    async def send(self, payload: Payload) -> None:
        self._store.add(payload["seq"], to_json(payload) if self._queue else None)
        stale = payload["status"] == "stale"
        if not stale:
            self._sample_at, self._newest = (time.time(), steady_s()), payload
        if (given_pct := (estimator := self._tracker.estimator).set_aside_pct) is not None:
            estimator.set_aside_pct = None
            log.warning("The voltage rules out a SOC of %g %%, so the estimate goes on as it was.", given_pct)
        if stale or steady_s() - self._saved_at_s >= SAVE_EVERY_S:  # Silence often comes just before the power goes.
            self.save()

    async def remembering(self, source: AsyncIterable[Reading | Silence]) -> AsyncIterator[Reading | Silence]:
        """The same readings. If the first is slow to come, the last run's newest figures go before it, as stale."""
        items = aiter(source)
        first = asyncio.ensure_future(anext(items, None))
        try:
            await asyncio.wait([first], timeout=ASLEEP_AFTER_S)
            if not first.done() and self.resumed and (saved := self._store.saved) and saved.payload:
                self._tracker.recall(json.loads(saved.payload))
                yield Silence("no sample since the restart")
            if item := await first:
                yield item
        finally:
            first.cancel()
        async for item in items:
            yield item

    def set_soc(self, soc_pct: float) -> None:
        """The car may be asleep, so this is saved at once."""
        self._tracker.estimator.set_soc(soc_pct)
        if self._sample_at:
            self.save()
        elif self.resumed and self._store.saved:
            self._store.save(replace(self._store.saved, snapshot=self._tracker.estimator.snapshot()))

    def save(self) -> None:
        if self._sample_at:
            unix_s, at_s = self._sample_at
            snapshot, text = self._tracker.estimator.snapshot(), self._newest and to_json(self._newest)
            self._store.save(Saved(snapshot, unix_s, at_s if self._live else None, text or None))
            self._saved_at_s = steady_s()

    def _resume(self, saved: Saved, any_model: bool) -> bool:
        try:
            self._tracker.estimator.restore(saved.snapshot, any_model=any_model)
        except InputError as error:
            cause = str(error).rpartition(". ")[0]
            log.warning("%s: %s. The estimate starts afresh; seq and the outbox go on.", self._store.folder, cause)
            return False
        # A trip in a file did not happen when it is replayed, so nothing is known of the time before it.
        if self._live and saved.steady_s is not None:
            off_s = steady_s() - saved.steady_s
        else:
            off_s = max(time.time() - saved.unix_s, MIN_UNKNOWN_OFF_S)
        self._tracker.estimator.interrupt(off_s)
        log.info("Resuming from the state in %s, with %d estimates unsent.", self._store.folder, self._store.unsent)
        return True
