"""--record: write a source's readings as a plain trip, on their way to the estimator."""

import logging
import os
import time
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TextIO

from streamer.estimation.errors import InputError
from streamer.records.reading import Reading, Silence

log = logging.getLogger(__name__)

HEADER = "time_s,voltage_v,current_a,battery_temp_c,ambient_temp_c,soc_pct\n"
FLUSH_EVERY_S = 1.0


def check_recording(path: Path) -> None:
    """Refuse a place where no recording can be made. Missing folders are made with the first reading."""
    if os.path.isdir(path) or path.suffix.lower() == ".gz":
        raise InputError(f"--record {path}: give the name of a plain file, such as trip.csv.")
    nearest = next((folder for folder in path.parents if os.path.lexists(folder)), path.parent)
    if not os.path.exists(path) and not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
        raise InputError(f"--record {path}: {nearest} is not a folder that can be written in. Choose another.")


async def recorded(source: AsyncIterable[Reading | Silence], path: Path) -> AsyncIterator[Reading | Silence]:
    """Times are Unix times where the source has them, but run on its steady clock from the first."""
    file: TextIO | None = None
    origin_s, flushed_s, failed = 0.0, 0.0, False
    try:
        async for item in source:
            try:
                if isinstance(item, Reading) and not failed:
                    sample = item.sample
                    if file is None:
                        file, origin_s = (
                            _create(path),
                            0.0 if item.unix_time_s is None else item.unix_time_s - sample.time_s,
                        )
                    values = (sample.voltage_v, sample.current_a, sample.battery_temp_c, sample.ambient_temp_c)
                    cells = ("" if value is None else repr(value) for value in (*values, item.reference_soc_pct))
                    file.write(f"{origin_s + sample.time_s:.6f},{','.join(cells)}\n")
                if file and not failed and (isinstance(item, Silence) or time.monotonic() - flushed_s > FLUSH_EVERY_S):
                    file.flush()
                    flushed_s = time.monotonic()
            except OSError as error:
                failed = True
                log.error(
                    "%s: recording stops (%s), and estimation goes on. Make room and restart.", path, error.strerror
                )
            yield item
    finally:
        if file:
            with suppress(OSError):
                file.close()


def _create(path: Path) -> TextIO:
    """An earlier recording is never replaced: the new one gets a number."""
    path.parent.mkdir(parents=True, exist_ok=True)
    names = (path if k == 1 else path.with_stem(f"{path.stem}-{k}") for k in count(1))
    free = next(name for name in names if not name.is_file())
    file = free.open("a", encoding="utf-8", newline="")
    file.write(HEADER)
    log.info("Recording to %s", free)
    return file
