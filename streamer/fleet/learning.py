"""fleet --learn: a folder and a learner for each vehicle, which share a few places to train in."""

from dataclasses import dataclass
from pathlib import Path

from streamer.fleet.vehicle import Assignments, Vehicle
from streamer.learning.learner import Learner, learnt_model


@dataclass(frozen=True)
class Learning:
    folder: Path
    trainings: int

    def new_vehicle(self, name: str, assignments: Assignments) -> Vehicle:
        """With its learnt model, if it has one. If its folder cannot be used, InputError says why."""
        folder, base = self.folder / name, assignments.model_for(name)
        vehicle = assignments.new_vehicle(name, learnt_model(folder, base))
        # No vehicle's id has a dot. Whichever worker holds the lock on such a file may train.
        slots = [self.folder / f"training.{k}" for k in range(self.trainings)]
        vehicle.learner = Learner(folder, base, vehicle.tracker, dated=True, slots=slots)
        return vehicle
