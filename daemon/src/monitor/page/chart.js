// A chart of the last two minutes: observed figures as solid lines, predicted ones dashed.

import { html, span, svg } from "./dom.js";

const SPAN_SECONDS = 120;
const HEIGHT = 170;
const [LEFT, TOP, BOTTOM] = [72, 12, HEIGHT - 22];
const SOURCES = ["observed", "predicted"];

// The gridlines' values: round numbers in the unit that they will be shown in.
function ticks(highest, unitStep) {
  const unit = unitStep ** Math.floor(Math.log(highest) / Math.log(unitStep));
  const rough = highest / unit / 4;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = unit * decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  return Array.from({ length: Math.floor(highest / step) + 2 }, (_, index) => index * step);
}

// A chart is drawn as wide as it was last shown, so that its labels keep their size.
const width = () => Math.round(document.querySelector("figure")?.clientWidth || Math.min(520, innerWidth - 82));
let right;
const x = (ageSeconds) => right - (ageSeconds / SPAN_SECONDS) * (right - LEFT);

// A line through the values that exist, broken where one is absent.
function trace(points, valueOf, y) {
  const steps = points.map((point, index) => {
    if (valueOf(point) == null) return "";
    const place = `${x(point.age_seconds).toFixed(1)} ${y(valueOf(point)).toFixed(1)}`;
    return index > 0 && valueOf(points[index - 1]) != null ? `L${place}` : `M${place}h0`;
  });
  return steps.join("");
}

function axes(values, y, format) {
  const levels = values.flatMap((value) => [
    svg("line", { x1: LEFT, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, value ? format(value) : 0),
  ]);
  const time = (age, anchor, label) =>
    svg("text", { x: x(age), y: HEIGHT - 5, "text-anchor": anchor }, label);
  const times = [time(120, "start", "2 min ago"), time(60, "middle", "1 min"), time(0, "end", "now")];
  return [...levels, ...times];
}

// `series` maps a line's style to its key in the figures. `idle` is the scale with no data.
export function chart(history, { title, series, format, unitStep, idle }) {
  right = width() - 4;
  const points = history.filter((point) => point.age_seconds <= SPAN_SECONDS);
  const lines = Object.entries(series)
    .flatMap(([style, key]) =>
      SOURCES.map((source) => ({ style, source, valueOf: (point) => point[source]?.[key] })),
    )
    .filter((line) => points.some((point) => line.valueOf(point) != null));
  const values = lines.flatMap((line) => points.map((point) => line.valueOf(point) ?? 0));
  const levels = ticks(Math.max(0, ...values) || idle, unitStep);
  const y = (value) => BOTTOM - (value / levels.at(-1)) * (BOTTOM - TOP);

  const paths = lines.map(({ style, source, valueOf }) =>
    svg("path", { class: `${style} ${source}`, d: trace(points, valueOf, y) }),
  );
  const keys = lines.map(({ style, source }) =>
    span(`key ${style} ${source}`, style === "total" ? source : `${style} ${source}`),
  );
  const label = `${title} over the last two minutes`;
  const attributes = { viewBox: `0 0 ${width()} ${HEIGHT}`, role: "img", "aria-label": label };
  const caption = html("figcaption", {}, html("h3", {}, title), keys);
  return html("figure", {}, caption, svg("svg", attributes, axes(levels, y, format), paths));
}
