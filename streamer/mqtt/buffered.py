"""paho's client, with one system call for many packets. It overrides private methods, hence the pin on paho."""

from contextlib import suppress
from io import BytesIO
from typing import Any

import paho.mqtt.client as paho

# Larger than a TLS record, so that no bytes are left where select cannot see them.
READ_BYTES = 1 << 16


class BufferedClient(paho.Client):
    """For a loop of the caller's own, which must call `flush`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._incoming, self._unread, self.unwritten = BytesIO(), 0, bytearray()
        super().__init__(*arguments, **options)

    def read(self) -> None:
        """Handle the packets that one read brings."""
        self.loop_read()
        while self._unread and self.socket():
            self.loop_read()

    def flush(self) -> None:
        try:
            while self.unwritten:
                del self.unwritten[: super()._sock_send(bytes(self.unwritten[:READ_BYTES]))]
        except BlockingIOError:
            pass
        except OSError:
            self.unwritten.clear()  # The next read finds the connection lost.

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._unread:
            received = super()._sock_recv(READ_BYTES)
            self._incoming, self._unread = BytesIO(received), len(received)
        taken = self._incoming.read(bufsize)
        self._unread -= len(taken)
        return taken

    def _sock_send(self, buf: bytes | bytearray) -> int:
        self.unwritten += buf
        return len(buf)

    def _sock_close(self) -> None:
        with suppress(AttributeError):
            self.flush()
        self._unread, self.unwritten = 0, bytearray()
        super()._sock_close()
