"""Samples in, estimates out: pure and synchronous, with no sockets, clock or asyncio.

The stages are model, features, checks, filter and bounds, and each imports only those before it. pipeline.py runs them.
"""

from streamer.estimation import compiled

compiled.pass_over_if_stale()
