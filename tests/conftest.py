"""Fixtures that many tests share."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real measurements."""
    folder = os.environ.get("SOC_STREAM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real trips: set SOC_STREAM_DATA to their folder")
    return Path(folder).resolve()
