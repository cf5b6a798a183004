"""A payload for a time at which there is no sample: the last one, carried on by the reckoning."""

import math

from streamer.charging.projection import Projection, Projector
from streamer.charging.reckoner import Reckoner
from streamer.charging.tally import Tally
from streamer.estimation.model.terms import percent
from streamer.estimation.rounding import rounded
from streamer.records.payload import SOC_DECIMALS, Payload, PayloadBuilder, as_stale

# A longer silence of the wallbox, in seconds, is named if the bounds are too wide.
BLIND_S = 60.0
# So is a longer one of a car that was driving, in which it may have used a few points.
DROVE_ON_S = 300.0
DROVE_ON = "the car was last heard in a drive, which may have gone on"
BLIND = "the wallbox was not heard for a while, and may have charged or stopped"
LEFT = "nothing shows that the car is still plugged in"
LOSSES = "this car's charging losses are not yet known well enough for so long a charge"
UNSURE = "the wallbox's power may have gone to the car's heater or electronics"


def carried(
    reckoner: Reckoner, projector: Projector, settings: PayloadBuilder, time_s: float, patience_s: float
) -> Payload:
    """It is stale once neither the battery nor a wallbox has vouched for `patience_s`, or the source is silent."""
    anchor, box = projector.anchor, reckoner.wallbox
    projection, tally = reckoner.project(time_s, projector)
    last, age_s, vouched = anchor.payload, max(time_s - anchor.heard_s, 0.0), box.vouches(time_s)
    payload = with_soc(last, projection, projector, settings)
    payload["time"], payload["elapsed_s"] = rounded(last["time"] + age_s, 3), rounded(last["elapsed_s"] + age_s, 6)
    payload["basis"] = "charger" if tally.wall_pct or (box.may_be_ours and box.drawing) else "held"
    payload["age_s"], payload["charged_kwh"] = rounded(age_s, 1), rounded(reckoner.energy.charged_kwh, 3)
    payload["discharged_kwh"] = rounded(reckoner.energy.discharged_kwh, 3)
    unheard = reckoner.silence is not None or age_s > patience_s
    if unheard and box.reported_s is not None:
        payload["voltage_v"] = payload["current_a"] = payload["bms_soc_pct"] = payload["bms_disagrees"] = None
    if not vouched and (reckoner.silence or time_s - max(anchor.heard_s, reckoner.vouched_s) >= patience_s):
        silence = reckoner.silence or f"no new estimate for {age_s:.0f} s"
        return as_stale(payload, box.problem or box.doubt or silence)
    _look_ahead(payload, reckoner, projector, tally, settings, vouched=vouched)
    error_pct = max(payload["soc_pct"] - payload["soc_low_pct"], payload["soc_high_pct"] - payload["soc_pct"])
    narrow = rounded(error_pct, SOC_DECIMALS) <= settings.max_error_pct
    reason = box.problem or box.doubt or _why_wide(tally, last)
    if not narrow and payload["status"] == "ok" and reason:
        payload["status"], payload["reason"] = "degraded", reason
    payload["trusted"] = payload["status"] == "ok" and narrow and not anchor.vetoed
    return payload


def with_soc(last: Payload, projection: Projection, projector: Projector, settings: PayloadBuilder) -> Payload:
    """A copy with this SOC and these bounds, and what follows from them."""
    payload, scale, soc_pct = last.copy(), 10.0**SOC_DECIMALS, rounded(projection.soc_pct, SOC_DECIMALS)
    payload["soc_pct"], payload["forest_soc_pct"] = soc_pct, None
    payload["soc_low_pct"] = min(math.floor(projection.low_pct * scale + 1e-6) / scale, soc_pct)
    payload["soc_high_pct"] = max(math.ceil(projection.high_pct * scale - 1e-6) / scale, soc_pct)
    if last["coulomb_soc_pct"] is not None:
        payload["coulomb_soc_pct"] = rounded(percent(last["coulomb_soc_pct"] + soc_pct - last["soc_pct"]), SOC_DECIMALS)
    if display := settings.nameplate.display:
        payload["display_soc_pct"] = rounded(display.shown_pct(soc_pct), SOC_DECIMALS)
    payload["energy_kwh"] = rounded(projector.stored_kwh(soc_pct), 6)
    return payload


def _look_ahead(
    payload: Payload, reckoner: Reckoner, projector: Projector, tally: Tally, settings: PayloadBuilder, *, vouched: bool
) -> None:
    box = reckoner.wallbox
    if not vouched and not tally.wall_pct:
        for key in ("time_to_target_s", "time_to_empty_s"):
            if left_s := payload[key]:
                payload[key] = max(rounded(left_s - tally.away_s, 0), 0.0)
        return
    payload["activity"] = "charging" if box.drawing else "parked"
    payload["time_to_target_s"] = payload["time_to_empty_s"] = None
    rate = reckoner.losses.net(box.power_w, 1.0) * projector.points_per_joule(tally, box.power_w)
    if box.drawing and rate > 0:
        payload["time_to_target_s"] = rounded(max(settings.target_soc_pct - payload["soc_pct"], 0.0) / rate, 0)


def _why_wide(tally: Tally, last: Payload) -> str | None:
    if tally.blind_s > BLIND_S:
        return BLIND
    if last["activity"] == "driving" and tally.driven_s > DROVE_ON_S:
        return DROVE_ON
    if tally.heater_pct + tally.uncounted_pct > 1:
        return UNSURE
    if tally.arrived and tally.away_s > BLIND_S:
        return LEFT
    return LOSSES if tally.wall_pct and last["trusted"] else None
