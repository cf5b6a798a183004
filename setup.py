"""Compile the estimator's typed Python with mypyc. Where that cannot be done, the same source runs as it is."""

import os
import runpy
import shutil
import sysconfig
from pathlib import Path

from setuptools import setup

compiled = runpy.run_path("streamer/estimation/compiled.py")


def extensions() -> list:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    headers = Path(sysconfig.get_path("include"), "Python.h")
    if os.environ.get(compiled["PURE_VARIABLE"]) or not (shutil.which(compiler) and headers.exists()):
        return []
    name = compiled["library_name"]()
    # An editable install would leave an earlier library beside modules that no longer use it.
    for earlier in compiled["FOLDER"].glob("built_*__mypyc.*"):
        if not earlier.name.startswith(name):
            earlier.unlink()
    try:
        from mypyc.build import mypycify

        flags = ["--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
        paths = [str(path) for path in compiled["sources"]()]
        found = mypycify([*flags, *paths], opt_level="2", debug_level="0", group_name=f"streamer.estimation.{name}")
    except (ImportError, SystemExit):
        return []
    for extension in found:
        extension.optional = True
    return found


setup(ext_modules=extensions())
