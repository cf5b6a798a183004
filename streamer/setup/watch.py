"""Show the values while they come, and say when enough have."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import inf

from streamer.records.reading import Reading, steady_s
from streamer.setup.dialogue import Dialogue
from streamer.setup.heard import describe
from streamer.setup.sign import LEAST_STEP_A, by_steps

SHOW_EVERY_S = 2.0


class Watch:
    """After `least_s`, it is over as soon as every vehicle's sign can be told.

    Otherwise it lasts `listen_s`; or `longest_s`, if a current is changing and so may yet show its sign.
    """

    def __init__(self, dialogue: Dialogue, listen_s: float, least_s: float, speed: float, longest_s: float = 0) -> None:
        self._dialogue, self._listen_s, self._least_s, self._speed = dialogue, listen_s, least_s, speed
        self._start_s, self._shown_s, self._enough = steady_s(), -inf, False
        self._longest_s = longest_s
        self._shown: dict[str, Reading] = {}

    def clock(self) -> float:
        """The time for samples."""
        return (steady_s() - self._start_s) * self._speed

    @property
    def over(self) -> bool:
        return steady_s() - self._start_s >= (min(self._least_s, self._listen_s) if self._enough else self._listen_s)

    @property
    def due(self) -> bool:
        return steady_s() - self._shown_s >= SHOW_EVERY_S

    def show(self, vehicles: Mapping[str, Sequence[Reading]]) -> None:
        live = {name: readings for name, readings in vehicles.items() if readings}
        for name, readings in live.items():
            if self._shown.get(name) is not readings[-1]:
                self._shown[name] = readings[-1]
                self._dialogue.say(f"  {name}: {describe(readings[-1])}")
        if live:
            self._shown_s, self._enough = steady_s(), all(map(by_steps, live.values()))
        if self._longest_s > self._listen_s and not self._enough and any(map(_is_driven, live.values())):
            self._listen_s = self._longest_s
            self._dialogue.say(f"The current is changing: listening until its sign is clear, or {self._listen_s:g} s.")


def _is_driven(readings: Sequence[Reading]) -> bool:
    steps_a = (abs(other.sample.current_a - one.sample.current_a) for one, other in pairwise(readings))
    return sum(step_a >= LEAST_STEP_A for step_a in steps_a) >= 2
