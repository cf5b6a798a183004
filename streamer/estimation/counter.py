"""The plain Coulomb count, published beside the estimate."""

from dataclasses import dataclass

from streamer.estimation.model.terms import percent


@dataclass(slots=True)
class Counter:
    """It starts from the given SOC or else the first estimate, and is told only of charge that moved in a gap."""

    initial_soc_pct: float | None
    soc_pct: float | None = None

    def reset(self, soc_pct: float) -> None:
        if self.soc_pct is None:
            self.initial_soc_pct = soc_pct
        else:
            self.soc_pct = soc_pct

    def count(self, charge_pct: float, estimate_pct: float, *, jumped: bool = False) -> float:
        if self.soc_pct is None:
            self.soc_pct = estimate_pct if self.initial_soc_pct is None else self.initial_soc_pct
        self.soc_pct = estimate_pct if jumped else percent(self.soc_pct + charge_pct)
        return self.soc_pct
