"""The live page: two static files, and the estimates that its script asks for every second."""

import json
import logging
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus
from importlib import resources
from pathlib import Path

from streamer.records.payload import Payload
from streamer.sinks.wording import Note
from streamer.web.server import Address, Route, serve_http

log = logging.getLogger(__name__)

# An hour at 1 Hz.
HISTORY = 3600
# Without an estimate for this long, the page says that its figures are old.
STALE_AFTER_S = 30.0


class WebSink:
    def __init__(self, title: str, interval_s: float, note: Note = lambda: None) -> None:
        self._note = note
        self._title, self._stale_after_s = title, STALE_AFTER_S + interval_s
        self._run = secrets.token_hex(4)
        self._points: deque[tuple[int, float, float, float, float, float | None]] = deque(maxlen=HISTORY)
        self._newest: Payload | None = None
        self._newest_at_s = 0.0

    async def send(self, payload: Payload) -> None:
        self._newest = p = payload
        if p["status"] != "stale":
            self._newest_at_s = time.monotonic()
            self._points.append(
                (p["seq"], p["elapsed_s"], p["soc_pct"], p["soc_low_pct"], p["soc_high_pct"], p["bms_soc_pct"])
            )

    def update(self, query: dict[str, str]) -> tuple[HTTPStatus, str, bytes]:
        """The points after a `seq`; or all of them, for a page that last heard from another run."""
        after = query.get("after", "")
        seq = int(after) if query.get("run") == self._run and after.isdecimal() else -1
        update = {
            "run": self._run,
            "title": self._title,
            "newest": self._newest,
            "age_s": time.monotonic() - self._newest_at_s if self._newest else None,
            "stale_after_s": self._stale_after_s,
            "points": [point for point in self._points.copy() if point[0] > seq],
            "learning": self._note(),
        }
        return HTTPStatus.OK, "application/json", json.dumps(update).encode()


@asynccontextmanager
async def open_web(
    address: Address,
    title: str,
    interval_s: float,
    *,
    any_port: bool = False,
    note: Note = lambda: None,
    live: bool = True,
    folder: Path | None = None,
    target_soc_pct: float = 80,
    patience_s: float = 0,
) -> AsyncIterator[WebSink]:
    sink = WebSink(title, interval_s, note)
    routes = {
        "/": _file("index.html", "text/html"),
        "/page.js": _file("page.js", "text/javascript"),
        "/update": sink.update,
    }
    with serve_http(address, routes, any_port=any_port) as url:
        log.info("The live page is at %s", url)
        yield sink


def _file(name: str, content_type: str) -> Route:
    content = (resources.files("streamer.sinks") / "page" / name).read_bytes()
    return lambda _: (HTTPStatus.OK, f"{content_type}; charset=utf-8", content)
