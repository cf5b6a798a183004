"""Compile the estimator's typed Python with mypyc, and its kernel. Failing that, the source runs as it is."""

import ast
import os
import re
import runpy
import shutil
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

compiled = runpy.run_path("streamer/estimation/compiled.py")
NUMBER = re.compile(r"-?[\d.]+(e[-+]\d+)?")


def final_constants(node: ast.Assign) -> str | None:
    """Numeric constants marked Final, so that the compiler need not look them up."""
    target, value = node.targets[0], node.value
    if not isinstance(target, ast.Tuple):
        pairs = [(target, ast.unparse(value))]
    elif isinstance(value, ast.Tuple):
        pairs = list(zip(target.elts, map(ast.unparse, value.elts), strict=True))
    elif ast.unparse(value) == f"range({len(target.elts)})":
        pairs = [(name, str(k)) for k, name in enumerate(target.elts)]
    else:
        return None
    if not all(isinstance(name, ast.Name) and name.id.isupper() and NUMBER.fullmatch(text) for name, text in pairs):
        return None
    return "; ".join(f"{name.id}: Final = {text}" for name, text in pairs)


def written_init(node: ast.ClassDef) -> str | None:
    """A record's __init__ on one line, since that of dataclasses is not compiled. mypy keeps the record frozen."""
    fields = [each for each in node.body if isinstance(each, ast.AnnAssign)]
    plain = all(each.value is None or isinstance(each.value, ast.Constant) for each in fields)
    plain &= not any(getattr(each, "name", "").endswith("init__") for each in node.body)
    if not plain or list(map(ast.unparse, node.decorator_list)) != ["dataclass(frozen=True, slots=True)"]:
        return None
    body = "; ".join(f"self.{each.target.id} = {each.target.id}" for each in fields)
    return f"    def __init__(self, {', '.join(map(ast.unparse, fields))}) -> None: {body}"


def for_compiler(path: Path) -> str:
    """A copy with the same meaning and the same line numbers, which compiles to faster code."""
    lines = [*path.read_text(encoding="utf-8").splitlines(), ""]
    statements = ast.parse("\n".join(lines)).body
    for node in statements:
        if isinstance(node, ast.Assign) and node.lineno == node.end_lineno:
            lines[node.lineno - 1] = final_constants(node) or lines[node.lineno - 1]
        elif isinstance(node, ast.ClassDef) and (init := written_init(node)):
            lines[node.lineno - 2], lines[node.end_lineno] = "@dataclass(slots=True, init=False)", init
    lines[statements[0].end_lineno - 1] += "; from typing import Final"
    (copy := Path("build/final", path)).parent.mkdir(parents=True, exist_ok=True)
    copy.write_text("\n".join(lines), encoding="utf-8")
    return str(copy)


def can_compile() -> bool:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    headers = Path(sysconfig.get_path("include"), "Python.h")
    return not os.environ.get(compiled["PURE_VARIABLE"]) and bool(shutil.which(compiler)) and headers.exists()


def extensions() -> list:
    name = compiled["library_name"]()
    # An editable install would leave an earlier library beside modules that no longer use it.
    for earlier in compiled["FOLDER"].glob("built_*__mypyc.*"):
        if not earlier.name.startswith(name):
            earlier.unlink()
    try:
        from mypyc.build import mypycify

        flags = ["--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
        paths = [str(path) for path in compiled["sources"]()]
        flags += [flag for path in paths for flag in ("--shadow-file", path, for_compiler(Path(path)))]
        found = mypycify([*flags, *paths], opt_level="2", debug_level="0", group_name=f"streamer.estimation.{name}")
    except (ImportError, SystemExit):
        return []
    found.append(Extension("streamer.estimation._kernel", [str(compiled["KERNEL"])]))
    for extension in found:
        extension.optional = True
    return found


setup(**{"ext_modules": extensions(), "setup_requires": ["mypy~=2.5.0"]} if can_compile() else {})
