"""Which battery a saved state, or what was learnt, belongs to."""

from dataclasses import dataclass

from streamer.estimation.model.model import SAME_CAPACITY_SHARE


@dataclass(frozen=True, slots=True)
class Pack:
    """The battery as the options name it."""

    profile: str | None
    model: str
    cells: int
    capacity_ah: float
    by_profile: bool = False
    """Whether model and cells are those of a shipped profile, which an upgrade may change."""
    build: str | None = None
    """The fingerprint of the owner's own model file. An upgrade may change that of a shipped one."""

    def __str__(self) -> str:
        return f"{f'{self.profile}, ' if self.profile else ''}model {self.model}, {self.cells} cells"

    def is_named_as(self, other: "Pack") -> bool:
        """Whatever its capacity, which the owner may correct."""
        same_model = (self.model, self.cells) == (other.model, other.cells) or (self.by_profile and other.by_profile)
        return self.profile == other.profile and same_model

    def is_same(self, other: "Pack") -> bool:
        return self.is_named_as(other) and self.build == other.build

    def is_sized_as(self, other: "Pack") -> bool:
        return self.cells == other.cells and abs(self.capacity_ah / other.capacity_ah - 1) < SAME_CAPACITY_SHARE


def carries_over(saved: Pack | None, pack: Pack | None) -> bool:
    """Whether a state holds for any model that is learnt for `pack`. That of a release names no pack."""
    return saved is None or pack is None or (saved.is_same(pack) and saved.is_sized_as(pack))


def is_another(saved: Pack | None, pack: Pack | None) -> bool:
    return not (saved is None or pack is None or saved.is_named_as(pack))
