"""aiohttp's side of the server: from a listening socket to calls of one function."""

import asyncio
import logging
import socket
from collections.abc import Callable
from concurrent.futures import Future
from http import HTTPStatus

from aiohttp import web

Answerer = Callable[[str, str, str, dict[str, str]], tuple[HTTPStatus, str, bytes]]
"""From the method, the Host header, the path and the query to the status, the content type and the body."""

# A connection carries one request and lasts no longer than this, so silent clients cannot use up the sockets.
CLIENT_TIMEOUT_S = 10.0
STOP_TIMEOUT_S = 0.5
# Any site may frame the page, since Home Assistant does; the page has no controls to abuse.
POLICY = "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"
HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Content-Security-Policy": POLICY,
    "Server": "soc-stream",
    "X-Content-Type-Options": "nosniff",
}

# aiohttp logs a traceback for each malformed request, which would let a port scanner fill the journal.
_unheard = logging.Logger(__name__, logging.CRITICAL)


class Connections:
    """`run` blocks its thread until another one calls `stop`."""

    def __init__(self, listener: socket.socket, answer: Answerer) -> None:
        self._listener, self._answer = listener, answer
        self._stopped: Future[None] = Future()

    def run(self) -> None:
        asyncio.run(self._serve())

    def stop(self) -> None:
        self._stopped.set_result(None)

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        server = web.Server(self._respond, access_log=None, logger=_unheard, auto_decompress=False)

        def connect() -> asyncio.Protocol:
            connection = server()
            loop.call_later(CLIENT_TIMEOUT_S, connection.force_close)
            return connection

        accepting = await loop.create_server(connect, sock=self._listener)
        await asyncio.wrap_future(self._stopped)
        accepting.close()
        server.pre_shutdown()
        await server.shutdown(STOP_TIMEOUT_S)

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        host = request.headers.get("Host", "")
        status, content_type, body = self._answer(request.method, host, request.path, dict(request.query))
        response = web.Response(status=status, body=body, headers={**HEADERS, "Content-Type": content_type})
        response.force_close()
        return response
