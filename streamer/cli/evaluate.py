"""soc-stream evaluate: score a model against the reference SOC of recorded trips."""

import argparse
import errno
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import track

from streamer.cli.options import model_options, trip_options
from streamer.estimation.errors import InputError
from streamer.estimation.model.model import Battery
from streamer.evaluation.evaluate import evaluate_trip, pool_evaluations
from streamer.evaluation.scoreboard import as_json, as_text
from streamer.records.trip import Trip
from streamer.sources.files.recording import open_recording
from streamer.storage.whole_file import write_whole

REPORT_SUFFIXES = (".html", ".htm")

log = logging.getLogger(__name__)


def run(namespace: argparse.Namespace) -> int:
    initial_soc_pct = namespace.initial_soc
    if initial_soc_pct is not None and not 0 <= initial_soc_pct <= 100:
        raise InputError(f"--initial-soc {initial_soc_pct:g}: not a state of charge. Give a percentage from 0 to 100.")
    if namespace.report:
        _check_report_path(namespace.report)
    options, profile = trip_options.from_arguments(namespace), model_options.profile_of(namespace)

    console = Console(stderr=True)
    files = list(zip(_names(namespace.files), namespace.files, strict=True))
    trips, models = [], dict[str, Battery]()
    for name, path in track(files, "Evaluating", console=console, transient=True, disable=not console.is_terminal):
        recording = open_recording(path, options, profile)
        trip, choice = Trip.from_readings(name, recording.readings), model_options.from_arguments(namespace, recording)
        if (description := model_options.describe(choice.model)) not in models:
            choice.announce(f"For {name}: model" if models else "Model")
            models[description] = choice.model
        trips.append(evaluate_trip(models[description], trip, initial_soc_pct=initial_soc_pct))
    pooled = pool_evaluations(trips)

    if namespace.json:
        model_name = ", ".join(dict.fromkeys(model.name for model in models.values()))
        print(as_json(trips, pooled, model_name=model_name, initial_soc_pct=initial_soc_pct))
    else:
        # A Windows pipe may lack the letters of a file's name.
        encoding = sys.stdout.encoding or "utf-8"
        print(as_text(trips, pooled).encode(encoding, "backslashreplace").decode(encoding))
    if namespace.report:
        # Imported here, since matplotlib is slow to load and the other commands must do without it.
        from streamer.evaluation.report import render_report

        _write_report(namespace.report, render_report(trips, pooled, models=models, initial_soc_pct=initial_soc_pct))
    return 0


def _names(paths: Sequence[Path]) -> list[str]:
    """Name trips by file, with folders only where names clash, and without characters that steer a terminal."""
    names = [path.name for path in paths]
    distinct = (name if names.count(name) == 1 else str(path) for name, path in zip(names, paths, strict=True))
    return ["".join(c if c.isprintable() else ascii(c)[1:-1] for c in name) for name in distinct]


def _check_report_path(path: Path) -> None:
    # `--report *.csv` would otherwise write the page over the first trip.
    if path.suffix.lower() not in REPORT_SUFFIXES:
        raise InputError(f"--report {path}: the report is an HTML file. Give a name that ends in .html.")
    if not path.parent.is_dir():
        raise InputError(f"--report {path}: there is no folder {path.parent}. Create it, or choose another.")


def _write_report(path: Path, page: str) -> None:
    try:
        write_whole(path, page.encode("utf-8", "backslashreplace"))
    except OSError as error:
        cure = "Make room" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Choose a file that you can write to"
        raise InputError(f"--report {path}: {error.strerror}. {cure}.") from error
    log.info("Wrote %s", path)
