"""Write the table of cars in docs/reference/cars.md from the profiles: python -m benchmarks.vehicle_table."""

from pathlib import Path

from streamer.estimation.errors import InputError
from streamer.vehicles.catalogue import cars, catalogue
from streamer.vehicles.profile import Profile
from streamer.vehicles.wican import wican_profile

PAGE = Path(__file__).parents[1] / "docs/reference/cars.md"
MARK = "<!-- All below is written by: python -m benchmarks.vehicle_table -->\n"
HEADINGS = ("Profile", "Cars", "Usable kWh", "Gross kWh", "Cells", "Model", "Read by", "Checked", "Dashboard")


def page() -> str:
    """The page as it should be."""
    rows = [HEADINGS, ("---",) * len(HEADINGS), *map(_row, catalogue().values())]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{PAGE.read_text(encoding='utf-8').partition(MARK)[0]}{MARK}\n{table}"


def _row(profile: Profile) -> tuple[str, ...]:
    sizes = (f"{size:g}" if size else "" for size in (profile.usable_kwh, profile.gross_kwh, profile.cells))
    model = f"`{profile.model}`" + ", curve" * bool(profile.curve)
    ways = {"bus": profile.signals, "polling": profile.requests, "WiCAN": _suits_wican(profile)}
    ways["session"] = any(request.session for request in profile.requests)
    read_by = ", ".join(way for way, has in ways.items() if has)
    display = f"{profile.display.empty_pct:g} to {profile.display.full_pct:g}" if profile.display else ""
    return f"`{profile.name}`", cars(profile), *sizes, model, read_by, profile.checked or "", display


def _suits_wican(profile: Profile) -> bool:
    try:
        return bool(wican_profile(profile, invert=False))
    except InputError:
        return False


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
