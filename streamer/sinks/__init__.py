"""Where estimates go. Each sink is opened by an async context manager, which delivers what it holds on exit."""

from typing import Protocol

from streamer.payload import Payload


class Sink(Protocol):
    """Takes payloads in order. One that cannot deliver raises OSError, with a message for the user."""

    async def send(self, payload: Payload) -> None:
        """Take one payload. A sink that is behind waits here, which slows the source; it never drops."""
