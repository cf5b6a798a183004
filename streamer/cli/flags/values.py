"""Parsers of the flags' values, for argparse."""

import argparse
import math

from streamer.records.nameplate import DisplayScale
from streamer.records.settings import VEHICLE_ID

WEB_ADDRESS = ("127.0.0.1", 8080)
MAX_SEED = 2**32 - 1


def whole_number(text: str) -> int:
    """Parse a whole number above 0."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def positive_number(text: str) -> float:
    """Parse a finite number above 0."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def percent(text: str) -> float:
    """Parse a percentage from 0 to 100."""
    try:
        if 0 <= (value := float(text.removesuffix("%"))) <= 100:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a percentage from 0 to 100")


def display_scale(text: str) -> DisplayScale:
    empty, _, full = text.partition(":")
    if not full or percent(empty) >= percent(full):
        raise argparse.ArgumentTypeError(f"{text!r} is not two rising percentages, such as 8:96")
    return DisplayScale(percent(empty), percent(full))


def speed(text: str) -> float:
    try:
        return math.inf if text.lower() == "max" else positive_number(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number above 0 nor max") from None


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) > MAX_SEED:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {MAX_SEED}")
    return int(text)


def vehicle_id(text: str) -> str:
    """Parse a name that can be a level of a topic."""
    if not VEHICLE_ID.fullmatch(text):
        raise argparse.ArgumentTypeError(f"{text!r} cannot name a topic; use 1 to 64 of A-Z, a-z, 0-9, _ and -")
    return text


def listen_address(text: str) -> tuple[str, int]:
    """Parse [HOST:]PORT."""
    host, _, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port, or HOST:PORT")
    return host.strip("[]") or WEB_ADDRESS[0], int(port)
