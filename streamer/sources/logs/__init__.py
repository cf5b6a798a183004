"""Logs that other tools write."""
