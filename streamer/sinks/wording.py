"""How the values of a payload are written for people, the same in every view."""

import math
from collections.abc import Callable

from streamer.records.payload import Payload

Note = Callable[[], str | None]
"""Says how learning stands, if it is on."""

BASES = {"battery": "Read from the battery", "charger": "Counted from the wallbox", "held": "Carried forward"}
# A battery that was heard within this long is being heard.
SHOW_AGE_AFTER_S = 5.0


def clock(elapsed_s: float) -> str:
    """Elapsed time as H:MM:SS."""
    minutes, seconds = divmod(int(elapsed_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def duration(span_s: float) -> str:
    """As the page writes it: the longer, the rounder."""
    minutes = round(span_s / 60)
    hours, rest = divmod(minutes, 60)
    if span_s < 59.5:
        return f"{span_s:.0f} s"
    if not hours:
        return f"{minutes} min"
    if hours >= 48:
        return f"{hours / 24:.0f} days"
    return f"{hours} h {rest} min" if rest and hours < 10 else f"{minutes / 60:.0f} h"


def heard_ago_s(payload: Payload, since_s: float) -> float | None:
    """Seconds since the car was heard, `since_s` after the payload was made. An earlier release's does not say."""
    age_s = payload.get("age_s")
    return None if age_s is None else age_s + since_s


def basis(payload: Payload, since_s: float = 0.0) -> str:
    """What the figures rest on, and how long ago the car was heard."""
    kind, age_s = payload.get("basis", "battery"), heard_ago_s(payload, since_s)
    if age_s is None or (kind == "battery" and age_s < SHOW_AGE_AFTER_S):
        return BASES[kind]
    return f"{BASES[kind]}; the car was last heard {duration(age_s)} ago"


def readings(payload: Payload) -> list[str]:
    """The voltage and the current. An estimate from a wallbox has neither."""
    known = (payload["voltage_v"], "V"), (payload["current_a"], "A")
    return [quantity(value, unit) for value, unit in known if value is not None]


def bounds(payload: Payload) -> str:
    """The bounds to one decimal, rounded outwards."""
    return f"{math.floor(payload['soc_low_pct'] * 10) / 10} to {math.ceil(payload['soc_high_pct'] * 10) / 10}"


def car_figure(payload: Payload) -> str:
    """The car's own SOC, and whether it disagrees."""
    return quantity(payload["bms_soc_pct"], "%") + (", outside the bounds" if payload["bms_disagrees"] else "")


def dashboard(payload: Payload) -> str | None:
    """The estimate on the dashboard's scale, in whole points as a dashboard has it."""
    pct = payload["display_soc_pct"]
    return None if pct is None else f"{pct:.0f} %"


def quantity(value: float | None, unit: str) -> str:
    """A value with its unit; a small one, such as a single cell's, gets a second decimal."""
    return "unknown" if value is None else f"{value:.{2 if abs(value) < 10 else 1}f} {unit}"


def status(payload: Payload) -> str:
    """The status, with its reason."""
    return f"{payload['status']}: {printable(payload['reason'])}" if payload["reason"] else payload["status"]


def trust(payload: Payload) -> str:
    """Whether a charger may act on the estimate. Where the status does not say why not, this does."""
    if payload["trusted"]:
        return "trusted"
    if payload["status"] != "ok":
        return "not trusted"
    car_pct = payload["bms_soc_pct"]
    outside = car_pct is not None and not payload["soc_low_pct"] <= car_pct <= payload["soc_high_pct"]
    return f"not trusted: {'the car disagrees' if outside else 'the bounds are too wide'}"


def printable(text: str) -> str:
    """Text from a file or a broker, without the characters that steer a terminal."""
    return "".join(filter(str.isprintable, text))
