"""A small read-only HTTP server, in threads of its own."""

import ipaddress
import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl, urlsplit

Address = tuple[str, int]
Route = Callable[[dict[str, str]], tuple[HTTPStatus, str, bytes]]
"""From a query's parameters to the status, the content type and the body."""

LOOPBACK = "127.0.0.1"
CLIENT_TIMEOUT_S, STOP_POLL_S = 10.0, 0.1
POLICY = "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, address: Address, handler: type[BaseHTTPRequestHandler]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        super().__init__(address, handler)


@contextmanager
def serve_http(address: Address, routes: Mapping[str, Route], *, any_port: bool = False) -> Iterator[str]:
    """Serve until exit, and yield the URL. With `any_port`, a port that is taken is swapped for a free one."""

    class Handler(BaseHTTPRequestHandler):
        timeout = CLIENT_TIMEOUT_S

        def handle(self) -> None:
            with suppress(OSError, ValueError):
                super().handle()

        def do_GET(self) -> None:
            url = urlsplit(self.path)
            # Another site can point its own name at 127.0.0.1, and so read a page that is meant for this machine.
            if _is_local(address[0]) and not _is_local(urlsplit(f"//{self.headers['Host'] or LOOPBACK}").hostname):
                return self.send_error(HTTPStatus.FORBIDDEN)
            if url.path not in routes:
                return self.send_error(HTTPStatus.NOT_FOUND)
            status, content_type, body = routes[url.path](dict(parse_qsl(url.query)))
            self.send_response(status)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("Content-Security-Policy", POLICY)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            pass

    try:
        server = _Server(address, Handler)
    except OSError as error:
        if not any_port:
            raise OSError(
                f"{address[0]}:{address[1]}: cannot listen ({error.strerror}). Choose another port."
            ) from None
        server = _Server((address[0], 0), Handler)
    with server:
        threading.Thread(target=server.serve_forever, args=(STOP_POLL_S,), daemon=True).start()
        try:
            yield f"http://{f'[{address[0]}]' if ':' in address[0] else address[0]}:{server.server_address[1]}/"
        finally:
            server.shutdown()


def _is_local(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
