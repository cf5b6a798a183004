"""Which request to send when, and when to leave a resting car alone."""

import logging
from collections.abc import Sequence
from itertools import pairwise
from math import inf

from streamer.records.reading import Reading
from streamer.vehicles.profile import Request

log = logging.getLogger(__name__)

# A parked car that is kept awake draws up to about 2 A from its pack. Five minutes outlast a red light or a barrier.
RESTING_A, REST_AFTER_S = 2.5, 300.0
# A car that has not answered for this long is asleep.
ASLEEP_AFTER_S = 30.0
# A look at a resting car lasts this long, unless it finds the car in use.
GLANCE_S = 3.0


class Schedule:
    """Takes the time as an argument. While the car rests it is looked at every `again_s`, or never."""

    def __init__(self, requests: Sequence[Request], again_s: float | None = None) -> None:
        # Neighbours with one period go back to back. Timed apart, voltage and current would drift out of step.
        self._follower = {
            one: other for one, other in pairwise(dict.fromkeys(requests)) if one.period_s == other.period_s
        }
        self._due_s = {request: -inf for request in requests if request not in self._follower.values()}
        self._following: Request | None = None
        self._again_s = again_s or inf
        self._active_s: float | None = None
        self._answered_s = 0.0
        self._resting_since_s: float | None = None

    @property
    def resting(self) -> bool:
        return self._resting_since_s is not None

    def next(self, now_s: float) -> Request | None:
        """The request that is most overdue, if one should be sent now."""
        if self._active_s is None:
            self._active_s = self._answered_s = now_s
        asleep = now_s - self._answered_s > ASLEEP_AFTER_S
        if self._resting_since_s is None and (asleep or now_s - self._active_s > REST_AFTER_S):
            log.info("Polling stops: the car %s.", "does not answer" if asleep else "is at rest")
            self._resting_since_s = now_s
        if self._resting_since_s is not None:
            rested_s = now_s - self._resting_since_s
            if rested_s < self._again_s or rested_s % self._again_s > GLANCE_S:
                return None
        if (request := self._following) is None:
            request = min(self._due_s, key=self._due_s.__getitem__)
            if self._due_s[request] > now_s:
                return None
            self._due_s[request] = now_s + request.period_s
        self._following = self._follower.get(request)
        return request

    def saw(self, now_s: float, reading: Reading) -> None:
        """Take a reading, whoever asked for it."""
        self._answered_s = now_s
        if abs(reading.sample.current_a) > RESTING_A:
            self.wake(now_s)

    def wake(self, now_s: float) -> None:
        """Say that the car shows signs of use."""
        if self.resting:
            log.info("Polling resumes: the car is awake.")
        self._active_s, self._answered_s, self._resting_since_s = now_s, now_s, None
