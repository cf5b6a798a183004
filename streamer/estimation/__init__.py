"""Samples in, estimates out: pure and synchronous, with no sockets, clock or asyncio."""
