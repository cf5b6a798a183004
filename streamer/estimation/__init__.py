"""Samples in, estimates out: pure and synchronous, with no sockets, clock or asyncio."""

from streamer.estimation import compiled

compiled.pass_over_if_stale()
