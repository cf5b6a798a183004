"use strict";
const POLL_MS = 1000, TIMEOUT_MS = 3000, HISTORY = 3600;
// The chart's line breaks at a gap this many times the usual step.
const GAP_STEPS = 10;
const [SEQ, TIME, SOC, LOW, HIGH, CAR] = [0, 1, 2, 3, 4, 5];
const $ = (id) => document.getElementById(id);
let run = "", points = [], heardMs = null;

function arc(fromPct, toPct) {
  const at = (pct) => {
    const angle = (150 + 2.4 * pct) * Math.PI / 180;
    return `${100 + 84 * Math.cos(angle)} ${100 + 84 * Math.sin(angle)}`;
  };
  return `M${at(fromPct)} A84 84 0 ${2.4 * (toPct - fromPct) > 180 ? 1 : 0} 1 ${at(toPct)}`;
}

function ticks(low, high, most) {
  const step = [0.25, 0.5, 1, 2, 5, 10, 20, 60].find((s) => (high - low) / s <= most) ?? Math.ceil((high - low) / most);
  const found = [];
  for (let value = Math.ceil(low / step) * step; value <= high; value += step) found.push(value);
  return found;
}

function drawChart() {
  const { width, height } = $("chart").getBoundingClientRect();
  if (!points.length) return ["band", "line", "car"].forEach((id) => $(id).setAttribute("d", ""));
  const values = points.flatMap((p) => [p[LOW], p[HIGH], p[CAR] ?? p[SOC]]);
  const low = Math.max(Math.floor(Math.min(...values) - 1), 0), high = Math.min(Math.ceil(Math.max(...values) + 1), 100);
  const start = points[0][TIME], end = Math.max(points.at(-1)[TIME], start + 60);
  const x = (s) => (34 + (width - 46) * (s - start) / (end - start)).toFixed(1);
  const y = (pct) => (8 + (height - 30) * (high - pct) / (high - low)).toFixed(1);
  const steps = points.slice(1).map((p, k) => p[TIME] - points[k][TIME]);
  const usual = [...steps].sort((a, b) => a - b)[steps.length >> 1];
  const pieces = [[]];
  points.forEach((p, k) => (steps[k - 1] > GAP_STEPS * usual ? pieces.push([p]) : pieces.at(-1).push(p)));
  const trace = (piece, column) => piece.map((p) => `${x(p[TIME])} ${y(p[column])}`).join("L");
  const path = (id, of) => $(id).setAttribute("d", pieces.map(of).filter(Boolean).map((d) => `M${d}`).join(""));
  path("band", (piece) => `${trace(piece, LOW)}L${trace([...piece].reverse(), HIGH)}Z`);
  path("line", (piece) => trace(piece, SOC));
  path("car", (piece) => trace(piece.filter((p) => p[CAR] !== null), CAR));
  // Only numbers go into this markup.
  $("axes").innerHTML = [
    ...ticks(low, high, 6).map((v) => `<path d="M34 ${y(v)}H${width}" stroke="var(--line)"/>
      <text x="28" y="${y(v)}" dy="4" text-anchor="end">${v}</text>`),
    ...ticks(start / 60, end / 60, width / 70).map((v) => `<text x="${x(v * 60)}" y="${height - 4}" text-anchor="middle">${v}</text>`),
  ].join("");
}

function showStatus(kind, text, trusted = false) {
  document.body.className = kind;
  $("status").textContent = text;
  const why = kind === "ok" ? ": the bounds are too wide" : "";
  $("trust").textContent = kind === "waiting" ? "" : trusted ? "Trusted" : `Not trusted${why}`;
  $("trust").className = trusted ? "trusted" : "";
}

const duration = (s) => (s < 120 ? `${Math.round(s)} s` : s < 7200 ? `${Math.round(s / 60)} min` : `${Math.round(s / 3600)} h`);

function show({ title, newest, age_s, stale_after_s, learning }) {
  $("title").textContent = document.title = title;
  for (const cell of document.querySelectorAll("dd")) {
    const value = newest?.[cell.dataset.key] ?? null;
    cell.textContent = value === null ? "\u2013" : `${value.toFixed(Math.abs(value) < 10 ? 2 : 1)} ${cell.dataset.unit}`;
  }
  $("soc").textContent = newest ? `${newest.soc_pct.toFixed(1)} %` : "\u2013";
  $("bounds").textContent = newest ? `${Math.floor(newest.soc_low_pct * 10) / 10} to ${Math.ceil(newest.soc_high_pct * 10) / 10}` : "";
  $("level").setAttribute("d", newest ? arc(0, newest.soc_low_pct) : "");
  $("range").setAttribute("d", newest ? arc(newest.soc_low_pct, newest.soc_high_pct) : "");
  $("car-label").textContent = newest?.bms_disagrees ? "Car disagrees" : "Car says";
  $("model").textContent = newest?.model ? `Model ${newest.model}` : "";
  $("learning").textContent = learning ?? "";
  $("learning").hidden = !learning;
  drawChart();
  if (!newest) showStatus("waiting", "Waiting for the first estimate");
  else if (newest.status === "stale") showStatus("stale", `Stale for ${duration(age_s)}: ${newest.reason}`);
  else if (age_s > stale_after_s) showStatus("stale", `Stale: no new estimate for ${duration(age_s)}`);
  else showStatus(newest.status, newest.reason ? `Degraded: ${newest.reason}` : "Live", newest.trusted);
}

async function poll() {
  try {
    const after = points.at(-1)?.[SEQ] ?? "";
    const update = await (await fetch(`update?run=${run}&after=${after}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
    points = [...(update.run === run ? points : []), ...update.points].slice(-HISTORY);
    run = update.run;
    heardMs = Date.now();
    show(update);
  } catch {
    showStatus("stale", `Stale: no connection to soc-stream${heardMs ? ` for ${duration((Date.now() - heardMs) / 1000)}` : ""}`);
  }
  setTimeout(poll, POLL_MS);
}

$("track").setAttribute("d", arc(0, 100));
addEventListener("resize", drawChart);
poll();
