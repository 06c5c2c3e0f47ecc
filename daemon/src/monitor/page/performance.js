// An array's workload, and what each model predicts beside what was observed.

import { chart } from "./chart.js";
import { facts, html, span, table } from "./dom.js";
import { bytes, percent, rate, seconds, signedPercent } from "./format.js";

const LATENCY = {
  title: "Latency",
  series: { read: "read_latency_seconds", write: "write_latency_seconds" },
  format: seconds,
  unitStep: 1000,
  idle: 0.009,
};
const THROUGHPUT = {
  title: "Throughput",
  series: { total: "bytes_per_second" },
  format: rate,
  unitStep: 1024,
  idle: 3.5 * 1024 ** 2,
};
const COLUMNS = [
  ["Read latency", "read_latency_seconds", seconds],
  ["Write latency", "write_latency_seconds", seconds],
  ["Throughput", "bytes_per_second", rate],
  ["Disks busy", "disk_utilization", percent],
  ["Bus busy", "bus_utilization", percent],
];
const MODELS = { combined: "Combined model", lee: "Lee's array model", bus: "Bus model" };

function comparison({ observed, predictions }) {
  const predicted = ({ model, figures, errors, bottleneck }) => [
    MODELS[model] ?? model,
    ...COLUMNS.map(([, key, format]) => [
      format(figures[key]),
      errors[key] != null && span("quiet", ` (${signedPercent(errors[key])})`),
    ]),
    bottleneck,
  ];
  const measured = ["Observed", ...COLUMNS.map(([, key, format]) => format(observed[key])), ""];
  const headings = ["Last 10 seconds", ...COLUMNS.map(([heading]) => heading), "Bottleneck"];
  return table("models", headings, [measured, ...predictions.map(predicted)]);
}

export function performance({ history, load, rig }) {
  const charts = html("div", { class: "charts" }, chart(history, LATENCY), chart(history, THROUGHPUT));
  const note = (text) => html("p", { class: "quiet" }, text);
  return html(
    "section",
    {},
    charts,
    load ? comparison(load) : note("No load: there is nothing to measure or predict."),
    !rig && note("No predictions: this array has no rig. Measure one with raidd calibrate."),
  );
}

export function workload({ load }) {
  if (!load) return null;
  const { workload } = load;
  const pairs = [
    ["Reads", percent(workload.read_share)],
    ["Mean read", bytes(workload.read_bytes)],
    ["Mean write", bytes(workload.write_bytes)],
    ["Concurrency", workload.concurrency.toFixed(1)],
    ["Sequential", percent(workload.sequential_share)],
    ["Span of the array", percent(workload.span.end - workload.span.start)],
    ["I/O in rounds", percent(load.rounds_share)],
    ["Recommended chunk", bytes(load.recommended_chunk_bytes)],
  ];
  return html("section", {}, facts(pairs));
}
