"""An evaluation as one HTML file that needs no network and no script."""

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from streamer.estimation.model.forest import INPUT_NAMES
from streamer.estimation.model.model import Battery
from streamer.evaluation.evaluate import Evaluation
from streamer.evaluation.metrics import Metrics
from streamer.evaluation.plots import error_distribution_plot, importance_plot, trip_plot
from streamer.evaluation.scoreboard import HEADINGS, KEY, figures
from streamer.evaluation.verdict import Verdict, verdict_on

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2126; background: white; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; }
h1, h2, p, dd, tbody th { overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; }
a { color: #0072b2; }
img { width: 100%; margin-top: 1rem; }
section { break-inside: avoid; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #dde1e5; }
td, thead th { white-space: nowrap; }
th:first-child { text-align: left; min-width: 7rem; }
tbody th { font-weight: normal; }
.verdict { padding: 1rem 1.25rem; border-left: .4rem solid #59626b; border-radius: .4rem; background: #f3f5f7; }
.verdict.yes { border-color: #0f766e; background: #ecfdf5; }
.verdict.partly { border-color: #b45309; background: #fffbeb; }
.verdict.no { border-color: #b91c1c; background: #fef2f2; }
.verdict h2 { margin: 0; font-size: 1.3rem; line-height: 1.3; }
dt { margin-top: .75rem; font-weight: 600; }
dl, dd { margin: 0; }
.plot { overflow-x: auto; }
.plot img { min-width: 40rem; }
@media (max-width: 40rem) { body { margin-top: 1rem; } h1 { font-size: 1.4rem; } }
.key { color: #59626b; font-size: .9em; }
"""


def render_report(
    trips: Sequence[Evaluation], pooled: Evaluation, *, models: Mapping[str, Battery], initial_soc_pct: float | None
) -> str:
    """Return the page: the verdict, pooled figures, a table of the trips, then each trip with its plots.

    `models` are those that ran, each under its description.
    """
    by_name = {model.name: model for model in models.values()}
    start = "no starting SOC" if initial_soc_pct is None else f"a starting SOC of {initial_soc_pct:g} %"
    links = [(f'<a href="#trip-{n}">{escape(t.name)}</a>', t.metrics["fused"]) for n, t in enumerate(trips, 1)]
    sections = "\n".join(_trip_section(number, trip) for number, trip in enumerate(trips, 1))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>soc-stream evaluation: {escape(", ".join(by_name))}</title>
<style>{STYLE}</style>
</head>
<body>
<h1>soc-stream evaluation</h1>
{_verdict(verdict_on(trips, pooled))}
<p>Model {escape("; or ".join(models))}, given {start}.
Each row with a reference SOC is scored against the newest estimate at or before it.
Trips that the model was trained on flatter it.</p>
<h2>All trips pooled</h2>
{_table("Method", pooled.metrics.items())}
<p class="key">{escape(KEY)}</p>
{_image(error_distribution_plot(pooled), "Share of rows within each absolute error, by method")}
<h2>The fused estimate, by trip</h2>
{_table("Trip", links)}
{"".join(map(_importance, by_name.values()))}
{sections}
</body>
</html>
"""


def _verdict(verdict: Verdict) -> str:
    findings = "".join(f"<dt>{escape(asked)}</dt><dd>{escape(answer)}</dd>\n" for asked, answer in verdict.findings)
    findings = findings.replace(" %", "&nbsp;%")
    heading = f"<h2>{escape(verdict.headline)}</h2>"
    return f'<section class="verdict {verdict.grade}">\n{heading}\n<dl>\n{findings}</dl>\n</section>'


def _importance(model: Battery) -> str:
    stored = model.card.get("importance")
    if not isinstance(stored, dict):
        return ""
    shares = {name: share for name in INPUT_NAMES if isinstance(share := stored.get(name), float)}
    plot = importance_plot(shares, "Share of the squared error that splits on it removed in training")
    image = _image(plot, "Importance of each input of the forest")
    return f"<h2>What the forest of {escape(model.name)} goes by</h2>\n{image}"


def _trip_section(number: int, trip: Evaluation) -> str:
    image = _image(trip_plot(trip), f"{trip.name}: SOC with bounds and reference, and errors, over time")
    table = _table("Method", trip.metrics.items())
    return f'<section id="trip-{number}">\n<h2>{escape(trip.name)}</h2>\n{table}\n{image}\n</section>'


def _table(first_heading: str, rows: Iterable[tuple[str, Metrics]]) -> str:
    """Each row is a label, already in HTML, and its metrics."""
    head = "".join(f'<th scope="col">{escape(text)}</th>' for text in (first_heading, "Rows", *HEADINGS))
    body = ""
    for label_html, metrics in rows:
        cells = "".join(f"<td>{escape(text)}</td>" for text in (f"{metrics.rows:,}", *figures(metrics)))
        body += f'<tr><th scope="row">{label_html}</th>{cells}</tr>\n'
    return f'<div class="table"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table></div>'


def _image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return f'<div class="plot"><img alt="{escape(description)}" src="{source}"></div>'
