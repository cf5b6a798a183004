"""Measurements against a baseline in the same run. Each exits with 1 when it misses its bar."""
