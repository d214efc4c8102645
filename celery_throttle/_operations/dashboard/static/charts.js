// The live charts. A point is [seconds, total started, waiting, ready].

import { el } from "./dom.js";
import * as words from "./words.js";

const LONGEST_S = 300;
const GAP_S = 20; // nobody was looking, so nothing is known
const SMOOTH_S = 5; // workers report their starts in batches
const seen = new Map(); // a site with several processes has a part of the history in each

export function charts(fresh) {
  const now = fresh.at(-1)[0];
  for (const point of fresh) seen.set(Math.floor(point[0]), point);
  for (const second of seen.keys()) if (Math.abs(now - second) > LONGEST_S) seen.delete(second);
  const points = [...seen.values()].sort((a, b) => a[0] - b[0]);
  const windowS = [60, 120].find((limit) => now - points[0][0] <= limit) ?? LONGEST_S;
  const column = (index) => points.map((point) => [point[0], point[index]]);
  return el(
    "div",
    { class: "pair" },
    chart("Starts", now, windowS, [{ name: "a second", tone: "good", values: rates(points) }]),
    chart("Backlog", now, windowS, [
      { name: "parked", tone: "info", values: column(2) },
      { name: "ready", tone: "warn", values: column(3) },
    ]),
  );
}

function rates(points) {
  return points.flatMap(([at, started], index) => {
    const before = points.slice(0, index);
    const from = before.findLast((point) => at - point[0] >= SMOOTH_S) ?? before[0];
    const isKnown = from && at - from[0] >= 1.5 && at - from[0] <= GAP_S && started >= from[1];
    return isKnown ? [[at, (started - from[1]) / (at - from[0])]] : [];
  });
}

/** A round number at or above `value`, whose half is round too. */
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 2)));
  return unit * [1, 2, 4, 6, 8, 10].find((step) => step * unit >= Math.max(value, 2));
}

function chart(title, now, windowS, series) {
  const top = ceiling(Math.max(0, ...series.flatMap(({ values }) => values.map(([, value]) => value))));
  const x = (at) => (100 - ((now - at) / windowS) * 100).toFixed(2);
  const y = (value) => (100 - (value / top) * 100).toFixed(2);
  const shapes = series.flatMap(({ tone, values }) =>
    runs(values).map((run) => {
      const line = `M${run.map(([at, value]) => `${x(at)} ${y(value)}`).join("L")}h0`;
      const area = `${line}V100H${x(run[0][0])}Z`;
      return [el("path", { class: `area ${tone}`, d: area }), el("path", { class: `line ${tone}`, d: line })];
    }),
  );
  const latest = ({ values }) => (values.length ? words.tenths(values.at(-1)[1]) : "–");
  const legend = series.map((each) => el("span", { class: `key ${each.tone}` }, el("b", null, latest(each)), ` ${each.name}`));
  const grid = [0, 50, 100].map((at) => el("line", { x1: 0, x2: 100, y1: at, y2: at }));
  const label = `${title} over the last ${words.span(windowS)}`;
  const ticks = (kind, texts) => el("div", { class: kind, "aria-hidden": "true" }, texts.map((text) => el("span", null, text)));
  return el(
    "section",
    { class: "card chart", "aria-label": title },
    el("div", { class: "top" }, el("h2", null, title), el("p", null, legend)),
    el(
      "div",
      { class: "plot" },
      ticks("y", [top, top / 2, 0].map(words.count)),
      el("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label }, grid, shapes),
      ticks("x", [`${words.span(windowS)} ago`, "now"]),
    ),
  );
}

function runs(values) {
  const found = [];
  values.forEach((value, index) => {
    if (!index || value[0] - values[index - 1][0] > GAP_S) found.push([]);
    found.at(-1).push(value);
  });
  return found;
}
