"""Which modules are compiled on installing, and whether the result still fits their source.

setup.py runs this file too, so it imports only the standard library.
"""

import os
import sys
import zlib
from importlib.machinery import SOURCE_SUFFIXES, FileFinder, SourceFileLoader
from pathlib import Path

FOLDER = Path(__file__).parent
# What runs every second. The public classes, the model and its file stay plain Python.
PATTERNS = ("features/[a-z]*.py", "checks/[a-z]*.py", "filter/[a-z]*.py", "outlook/[a-z]*.py")
_OF_MODEL = ("model/terms", "model/circuit", "model/forest", "model/operating_point")
MODULES = (*_OF_MODEL, "bounds", "counter", "pipeline", "rounding")
KERNEL = FOLDER / "_kernel.c"
# With this set to anything, an install compiles nothing, and a run uses nothing compiled.
PURE_VARIABLE = "SOC_STREAM_PURE"


def sources() -> list[Path]:
    return sorted([*(path for p in PATTERNS for path in FOLDER.glob(p)), *(FOLDER / f"{m}.py" for m in MODULES)])


def library_name() -> str:
    """It changes with any edit."""
    return f"built_{zlib.crc32(b''.join(path.read_bytes() for path in [*sources(), KERNEL])):08x}"


def in_use() -> bool:
    return not os.environ.get(PURE_VARIABLE) and any(FOLDER.glob(f"{library_name()}__mypyc.*"))


def pass_over_if_stale() -> None:
    """Python prefers a compiled module to its source, even one that has been edited since."""
    if any(FOLDER.glob("built_*__mypyc.*")) and not in_use():
        for folder in {str(path.parent) for path in sources()}:
            sys.path_importer_cache[folder] = FileFinder(folder, (SourceFileLoader, SOURCE_SUFFIXES))
