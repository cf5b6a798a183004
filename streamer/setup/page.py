"""Find the page an address."""

import socket

from streamer.setup.dialogue import Dialogue
from streamer.setup.wishes import Wishes

TRIED_PORTS = 20


def settle_page(wishes: Wishes, place: int, dialogue: Dialogue) -> str | None:
    """The value of --web. Each vehicle of a broker gets its own port, though none of them may be running yet."""
    if wishes.no_web:
        return None
    host, port = wishes.web or wishes.usual_web
    if port and not wishes.web:
        ports = range(port + place, port + place + TRIED_PORTS)
        port = next((each for each in ports if _is_free(host, each)), ports[0])
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    wider = "" if wishes.web else f", on this computer only. --web 0.0.0.0:{port} opens it to your network"
    dialogue.say(f"Page: http://{address}/{wider}.")
    return address


def _is_free(host: str, port: int) -> bool:
    try:
        socket.create_server((host, port)).close()
    except OSError:
        return False
    return True
