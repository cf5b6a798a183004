"""Recordings: reading, pacing and writing them."""
