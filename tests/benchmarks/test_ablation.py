import re
from pathlib import Path

import pytest

from benchmarks.ablation.__main__ import cell
from benchmarks.ablation.copies import edited
from benchmarks.ablation.mechanisms import MECHANISMS
from benchmarks.ablation.speed import TRICKS

DOCS = Path(__file__).parents[2] / "docs/method"
EDITS = {name: each.edit for name, each in MECHANISMS.items()} | {name: edit for name, (_, edit) in TRICKS.items()}


@pytest.mark.parametrize("name", EDITS)
def test_edit_still_fits_the_source(name):
    assert compile(edited(EDITS[name]), EDITS[name].path, "exec").co_filename == EDITS[name].path


@pytest.mark.parametrize(
    ("page", "labels"),
    [
        ("estimator.md", [each.label for each in MECHANISMS.values()]),
        ("performance.md", [label for label, _ in TRICKS.values()]),
    ],
)
def test_manual_has_a_row_for_each(page, labels):
    table = (DOCS / page).read_text(encoding="utf-8").partition("| Without |")[2].partition("\n\n")[0]
    assert re.findall(r"(?m)^\| (.+?) \|", table) == labels


def test_cell_gives_the_largest_loss_that_matters():
    def scores(*rmses_pct):
        figures = ({"rmse_pct": pct, "half_width_pct": 3.0, "misleading_pct": 0.0} for pct in rmses_pct)
        return {f"Lives: {k}": each for k, each in enumerate(figures)}

    usual = scores(1.0, 2.0)
    assert [cell("Lives", scores(*rmses), usual) for rmses in ((1.2, 1.5), (1.05, 2.0))] == ["RMSE +0.2", "none"]
    assert cell("Trips", usual, usual) == ""
