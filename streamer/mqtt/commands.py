"""What may be sent to a vehicle's `set` topic."""

import json

from streamer.estimation.errors import InputError

MAX_COMMAND_BYTES = 1000


def soc_in(payload: bytes) -> float:
    """The SOC that a command sets."""
    try:
        command = json.loads(payload) if len(payload) <= MAX_COMMAND_BYTES else None
    except (ValueError, RecursionError):
        command = None
    soc_pct = command.get("soc_pct") if isinstance(command, dict) else None
    if isinstance(soc_pct, bool) or not isinstance(soc_pct, int | float) or not 0 <= soc_pct <= 100:
        raise InputError('this is no command. Send JSON with a SOC from 0 to 100, such as {"soc_pct": 100}.')
    return float(soc_pct)
