"""The first release, as a baseline that runs beside this checkout."""

import io
import os
import shutil
import subprocess
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

COMMIT = "37a723c"


@contextmanager
def released() -> Iterator[dict[str, str]]:
    """The environment in which `python -P` imports that commit as `streamer`."""
    done = subprocess.run(["git", "archive", COMMIT], cwd=Path(__file__).parents[1], capture_output=True)
    if done.returncode:
        raise SystemExit(f"The baseline is commit {COMMIT}. Run this from a clone that has it.")
    with TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(name, filter="data")
        for folder in ("dbc", "models", "replay"):
            shutil.move(Path(name, folder), Path(name, "streamer"))
        yield os.environ | {"PYTHONPATH": name}
