"""docs/status.md lists every status and reason that the code can give, and no other."""

import ast
import re
from pathlib import Path
from typing import get_args

from streamer.estimation.types import Status

ROOT = Path(__file__).parents[1]
# In these modules, every phrase that is a constant is a reason. So is every one in the functions that are named.
HOMES = {
    "estimation/bounds": (),
    "estimation/features/screen": ("admit", "refusal"),
    "charging/given": ("reason",),
    "charging/present": ("carried",),
    "charging/wallbox": (),
    "sources/live/chargers/feed": (),
    "sources/live/gateways/feed": ("_missing",),
    "tracker": (),
}
# And so is one that is passed to these anywhere, or is the `outage` of a device.
CALLS = {"Silence", "as_stale", "interrupt", "fall_silent", "break_off"}
# One ends a reason, and the other is only logged, before there is an estimate.
ADVICE = {"Check that it is set up to", "…. Check --vehicle"}
# This constant stands in the middle of its reason.
PARTS = {"outside the training data's": "… is outside the training data's"}


def phrases(node):
    """Those of several words, with … for each value that is filled in."""
    if isinstance(node, ast.JoinedStr):
        text = "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        text = node.value
    else:
        children = (child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.Expr))
        return [phrase for child in children for phrase in phrases(child)]
    return [text] if " " in text else []


def reasons():
    found = set()
    for path in (ROOT / "streamer").rglob("*.py"):
        tree, module = ast.parse(path.read_text(encoding="utf-8")), path.relative_to(ROOT / "streamer").with_suffix("")
        if (functions := HOMES.get(module.as_posix())) is not None:
            constants = (node for node in tree.body if isinstance(node, ast.Assign))
            found.update(*(phrases(node) for node in constants if not isinstance(node.value, ast.Dict)))
        for node in ast.walk(tree):
            called = isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in CALLS
            outage = isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "outage"
            if called or outage or (isinstance(node, ast.FunctionDef) and node.name in (functions or ())):
                found.update(phrases(node))
    return {PARTS.get(reason, reason) for reason in found - ADVICE}


def listed():
    """The statuses, and then the beginnings of the reasons, with the cells beside each."""
    page = (ROOT / "docs/status.md").read_text(encoding="utf-8")
    tables = re.findall(r"(?m)^\| (Status|Reason) \|.*\n\|-.*\n((?:\|.*\n)+)", page)
    rows = [(kind, row.strip("| ").split(" | ")) for kind, table in tables for row in table.splitlines()]
    return [(kind, text, rest) for kind, (first, *rest) in rows for text in re.findall(r"`([^`]+)`", first)]


def test_every_status_is_listed():
    assert [text for kind, text, _ in listed() if kind == "Status"] == list(get_args(Status))


def test_every_reason_is_listed_with_a_cause_and_a_cure():
    beginnings = tuple(text for kind, text, rest in listed() if kind == "Reason" and len(rest) == 2 and all(rest))
    assert sorted(reason for reason in reasons() if not reason.startswith(beginnings)) == []


def test_every_listed_reason_is_in_the_code():
    found, beginnings = reasons(), (text for kind, text, _ in listed() if kind == "Reason")
    assert [text for text in beginnings if not any(reason.startswith(text) for reason in found)] == []
