import http.client
import socket
import subprocess
import sys
from http import HTTPStatus

import pytest

from streamer.web import connections
from streamer.web.server import LOOPBACK, serve_http

ROUTES = {"/echo": lambda query: (HTTPStatus.OK, "text/plain", query.get("say", "").encode()), "/fail": lambda _: 1 / 0}


def port_of(url):
    return int(url.rstrip("/").rpartition(":")[2])


@pytest.fixture
def port():
    with serve_http((LOOPBACK, 0), ROUTES) as url:
        yield port_of(url)


def fetch(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection(LOOPBACK, port, timeout=60)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read(), response.headers


@pytest.mark.parametrize("path", ["/echo", "//echo"])
def test_route_gets_its_query_and_is_neither_cached_nor_free_to_load_from_elsewhere(port, path):
    status, body, headers = fetch(port, f"{path}?say=a%20b")
    assert (status, body, headers["Cache-Control"]) == (200, b"a b", "no-store")
    assert headers["Content-Security-Policy"].startswith("default-src 'none'")


@pytest.mark.parametrize(
    ("host", "served"), [("localhost:1", True), ("[::1]", True), ("a.example", False), ("[", False)]
)
def test_loopback_serves_only_local_names(port, host, served):
    assert fetch(port, "/echo", Host=host)[0] in ((200,) if served else (400, 403))


def test_other_paths_and_methods_are_refused_and_a_failing_route_harms_no_other(port):
    asked = [("/other", "GET"), ("/echo", "POST"), ("/fail", "GET"), ("/echo", "HEAD")]
    assert [fetch(port, *each)[0] for each in asked] == [404, 405, 500, 200]


def test_malformed_request_is_refused_and_not_logged(port, caplog):
    caplog.set_level("INFO")  # A library in another test may have left the root logger at DEBUG.
    with socket.create_connection((LOOPBACK, port), 60) as client:
        client.sendall(b"\x16\x03 not http\r\n\r\n")
        assert b" 400 " in client.recv(100)
    assert caplog.text == ""


def test_silent_client_is_dropped(port, monkeypatch):
    monkeypatch.setattr(connections, "CLIENT_TIMEOUT_S", 0.05)
    with socket.create_connection((LOOPBACK, port), 60) as client:
        assert client.recv(1) == b""


def test_taken_port_is_an_error_unless_any_will_do(port):
    with pytest.raises(OSError, match="Choose another port"), serve_http((LOOPBACK, port), ROUTES):
        pass
    with serve_http((LOOPBACK, port), ROUTES, any_port=True) as url:
        assert port_of(url) != port
        assert fetch(port_of(url), "/echo")[0] == 200


def test_aiohttp_is_not_imported_until_something_is_served():
    code = (
        "import sys, streamer.cli.stream, streamer.sinks.web, streamer.fleet.metrics; print('aiohttp' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
