"""Devices that give samples as they happen."""
