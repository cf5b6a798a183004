"""The import rules of CONTRIBUTING.md. A part is a folder or module directly under streamer/."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "streamer"
# They lie beside the package in a checkout, and inside it once installed.
INSTALLED_INSIDE = ("dbc", "models", "replay")
LOOSE_MODULES = {"__init__", "__main__", "service", "tracker"}
# Each says whether an import of one part by another breaks it.
RULES = {
    "estimation imports none of its siblings": lambda part, used: part == "estimation",
    "sources and sinks do not import each other": lambda part, used: {part, used} == {"sources", "sinks"},
    "only cli imports sinks": lambda part, used: used == "sinks" and part != "cli",
    "only __main__ imports cli": lambda part, used: used == "cli" and part != "__main__",
}
# Inside estimation/, a part may import only those before it.
STAGES = ("model", "features", "checks", "filter", "bounds")
ORDER = ("__init__", "compiled", "kernel", "errors", "types", "rounding", *STAGES)
ORDER += ("counter", "outlook", "pipeline", "regression", "snapshot", "estimator", "battery")


def imported_names(path, package_name):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package_name)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def imports_between_parts(package):
    """Each as (place, importing part, imported part). What `streamer` itself exports counts as `__init__`."""
    folders = [package, *(package.parent / name for name in INSTALLED_INSIDE)]
    files = {
        path: path.relative_to(package if folder == package else package.parent)
        for folder in folders
        for path in sorted(folder.rglob("*.py"))
    }
    parts = {inside.with_suffix("").parts[0] for inside in files.values()}
    for path, inside in files.items():
        part = inside.with_suffix("").parts[0]
        for line, name in imported_names(path, ".".join(["streamer", *inside.parent.parts])):
            top, second, *_ = [*name.split("."), None]
            used = second if second in parts else "__init__"
            if top == "streamer" and used != part:
                yield f"{inside}:{line}", part, used


def violations(package):
    found = [
        f"{path.name}: belongs in a folder" for path in sorted(package.glob("*.py")) if path.stem not in LOOSE_MODULES
    ]
    graph = TopologicalSorter()
    for place, part, used in imports_between_parts(package):
        graph.add(part, used)
        found += [f"{place}: {rule}" for rule, is_broken in RULES.items() if is_broken(part, used)]
    try:
        graph.prepare()
    except CycleError as error:
        found.append(f"import cycle among {', '.join(sorted(set(error.args[1])))}")
    return found


def against_the_order(package):
    for path in sorted((package / "estimation").rglob("*.py")):
        inside = path.relative_to(package)
        if (part := inside.with_suffix("").parts[1]) not in ORDER:
            yield f"{inside}: has no place in the order"
            continue
        for line, name in imported_names(path, ".".join(["streamer", *inside.parent.parts])):
            used = name.removeprefix("streamer.estimation.").partition(".")[0]
            if (
                name.startswith("streamer.estimation.")
                and used in ORDER[ORDER.index(part) + 1 :]
                and part != "__init__"
            ):
                yield f"{inside}:{line}: {part} comes before {used}"


def test_estimation_runs_one_way():
    assert list(against_the_order(PACKAGE)) == []


@pytest.mark.parametrize(
    ("module", "code", "complaints"),
    [
        ("filter/a.py", "from streamer.estimation.checks.a import b", []),
        ("checks/a.py", "from ..filter import a", ["estimation/checks/a.py:1: checks comes before filter"]),
        (
            "bounds.py",
            "import streamer.estimation.estimator",
            ["estimation/bounds.py:1: bounds comes before estimator"],
        ),
        ("extra/a.py", "", ["estimation/extra/a.py: has no place in the order"]),
    ],
)
def test_import_against_the_order_is_caught(tmp_path, module, code, complaints):
    (path := tmp_path / "estimation" / module).parent.mkdir(parents=True)
    path.write_text(code)
    assert list(against_the_order(tmp_path)) == complaints


@pytest.mark.parametrize("record", ["Admitted", "Tick", "OperatingPoint", "Change", "Faults", "Belief", "Verdict"])
def test_record_that_a_stage_hands_on_is_frozen(record):
    """mypy then refuses any later stage that writes to it."""
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in (PACKAGE / "estimation").rglob("*.py"))
    [found] = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef) and node.name == record)
    assert "frozen=True" in ast.unparse(found.decorator_list[0])


def test_package_keeps_the_rules():
    assert ("cli", "sinks") in {(part, used) for _, part, used in imports_between_parts(PACKAGE)}
    assert violations(PACKAGE) == []


@pytest.mark.parametrize(
    ("module", "code", "complaint"),
    [
        ("estimation/a.py", "import streamer.records.a", "estimation/a.py:1: estimation imports none of its siblings"),
        (
            "estimation/a.py",
            "from streamer import Sample",
            "estimation/a.py:1: estimation imports none of its siblings",
        ),
        (
            "estimation/b/a.py",
            "from ...records import a",
            "estimation/b/a.py:1: estimation imports none of its siblings",
        ),
        ("sinks/a.py", "from streamer import sources", "sinks/a.py:1: sources and sinks do not import each other"),
        ("sources/a.py", "from ..sinks import a", "sources/a.py:1: sources and sinks do not import each other"),
        ("fleet/a.py", "def late():\n    from streamer.sinks.a import b", "fleet/a.py:2: only cli imports sinks"),
        ("service.py", "from .cli import a", "service.py:1: only __main__ imports cli"),
        ("helpers.py", "", "helpers.py: belongs in a folder"),
        ("records/a.py", "import streamer.fleet", "import cycle among fleet, records, tracker"),
    ],
)
def test_violation_is_caught(tmp_path, module, code, complaint):
    package = tmp_path / "streamer"

    def write(name, text):
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_text(text)

    for folder in ("cli", "estimation", "records", "sinks", "sources"):
        write(f"{folder}/__init__.py", "")
    write("fleet/__init__.py", "import streamer.tracker")
    write("tracker.py", "import streamer.records")
    assert violations(package) == []
    write(module, code)
    assert complaint in violations(package)
