"""Trips as tables of text."""
