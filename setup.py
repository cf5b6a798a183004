"""Compile the estimator's typed Python with mypyc. Where that cannot be done, the same source runs as it is."""

import ast
import os
import re
import runpy
import shutil
import sysconfig
from pathlib import Path

from setuptools import setup

compiled = runpy.run_path("streamer/estimation/compiled.py")
NUMBER = re.compile(r"-?[\d.]+(e[-+]\d+)?")


def with_final_constants(path: Path) -> str:
    """A copy, line for line, with each numeric constant marked Final, so that the compiler need not look it up."""
    lines = path.read_text(encoding="utf-8").splitlines()
    statements = ast.parse("\n".join(lines)).body
    for node in (each for each in statements if isinstance(each, ast.Assign) and each.lineno == each.end_lineno):
        target, value = node.targets[0], node.value
        if not isinstance(target, ast.Tuple):
            pairs = [(target, ast.unparse(value))]
        elif isinstance(value, ast.Tuple):
            pairs = list(zip(target.elts, map(ast.unparse, value.elts), strict=True))
        elif ast.unparse(value) == f"range({len(target.elts)})":
            pairs = [(name, str(k)) for k, name in enumerate(target.elts)]
        else:
            continue
        if all(isinstance(name, ast.Name) and name.id.isupper() and NUMBER.fullmatch(text) for name, text in pairs):
            lines[node.lineno - 1] = "; ".join(f"{name.id}: Final = {text}" for name, text in pairs)
    lines[statements[0].end_lineno - 1] += "; from typing import Final"
    (copy := Path("build/final", path)).parent.mkdir(parents=True, exist_ok=True)
    copy.write_text("\n".join(lines), encoding="utf-8")
    return str(copy)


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
        flags += [flag for path in paths for flag in ("--shadow-file", path, with_final_constants(Path(path)))]
        found = mypycify([*flags, *paths], opt_level="2", debug_level="0", group_name=f"streamer.estimation.{name}")
    except (ImportError, SystemExit):
        return []
    for extension in found:
        extension.optional = True
    return found


setup(ext_modules=extensions())
