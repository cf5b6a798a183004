"""The manual's links lead somewhere, and its example runs."""

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[1]
MADE = ("build", "dist", "node_modules")
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def pages():
    for folder, subfolders, names in os.walk(ROOT):
        subfolders[:] = [
            name
            for name in subfolders
            if not (name.startswith(".") or name in MADE or Path(folder, name, "pyvenv.cfg").exists())
        ]
        yield from (Path(folder, name) for name in names if name.endswith(".md"))


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        if not target.exists() or (url.fragment and target.suffix == ".md" and url.fragment not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", sorted(pages()), ids=lambda page: page.relative_to(ROOT).as_posix())
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `real` one\n[a](page.md#a-real-one) [b](#gone) [`c`](gone.md) [d](https://example.org/x)\n")
    assert broken_links(page) == ["#gone", "gone.md"]


def test_python_example_prints_estimates_inside_their_bounds(capsys):
    blocks = FENCE.findall((ROOT / "docs/reference/python.md").read_text(encoding="utf-8"))
    (example,) = (code for language, code in blocks if language == "python")
    exec(example, {})
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 10
    for line in lines:
        soc_pct, low_pct, high_pct = map(float, re.fullmatch(r"(\S+) % \((\S+) to (\S+)\) ok", line).groups())
        assert 0 < low_pct < soc_pct < high_pct < 100


def test_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\((docs/[^)#]+\.md)", prose(ROOT / "README.md")))
    assert linked == {page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md")}


def test_manual_stays_short():
    manual = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").rglob("*.md")]
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in manual) <= 24_000
