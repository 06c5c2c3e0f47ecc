// An array's workload, and what each model predicts beside what was observed.

import { chart } from "./chart.js";
import { facts, html, span, table } from "./dom.js";
import { bytes, percent, rate, seconds, signedPercent } from "./format.js";

const LATENCY = {
  title: "Mean latency",
  series: { read: "read_latency_seconds", write: "write_latency_seconds", flush: "flush_latency_seconds" },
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
const MODELS = { twin: "Twin", combined: "Combined model", lee: "Lee's array model", bus: "Bus model" };
const OPS = { read: "Reads", write: "Writes", flush: "Flushes" };
// A smaller gap is within what the twin can tell.
const TELLING_ERROR = 0.25;

const note = (text) => html("p", { class: "quiet" }, text);
const twinOf = ({ predictions }) => predictions.find(({ model }) => model === "twin");

function latencies(load) {
  const twin = twinOf(load);
  const pair = (observed, predicted) => [
    seconds(observed),
    predicted != null && span("quiet", ` / ${seconds(predicted)}`),
  ];
  const row = ([op, name]) => {
    const key = `${op}_latency_seconds`;
    const tails = [0, 1, 2].map((i) => pair(load.observed_tails[op]?.[i], load.predicted_tails[op]?.[i]));
    return load.observed[key] == null ? [] : [[name, pair(load.observed[key], twin?.figures[key]), ...tails]];
  };
  const title = twin ? "Last 10 seconds: observed / predicted" : "Last 10 seconds";
  const headings = [title, "Mean", "Half within", "90% within", "99% within"];
  return table("latencies", headings, Object.entries(OPS).flatMap(row));
}

// What the gap between the two lines means, by the kind of request where it is widest.
function verdict(load, paces) {
  const twin = twinOf(load);
  if (!twin) return null;
  const gaps = Object.entries(OPS).map(([op, name]) => [name, twin.errors[`${op}_latency_seconds`] ?? 0]);
  const [name, error] = gaps.reduce((a, b) => (Math.abs(b[1]) > Math.abs(a[1]) ? b : a));
  const cause = paces.some((pace) => pace.is_slow)
    ? "A member is slow."
    : "If that lasts, the disks are busy with other work, the host is overloaded, or the rig is too optimistic.";
  let text = "The array is as fast as these disks should be.";
  if (error < -TELLING_ERROR) text = `${name} take longer than predicted. ${cause}`;
  if (error > TELLING_ERROR) {
    text = `${name} are faster than predicted. If that lasts, a cache is answering, or the rig is too pessimistic.`;
  }
  const sample = load.sampled_share < 0.9 && ` The twin takes a sample: ${percent(load.sampled_share)} of the requests.`;
  return html("p", { class: "verdict" }, text, sample);
}

function comparison({ observed, predictions }) {
  const predicted = ({ model, figures, errors, bottleneck, is_in_range: isInRange }) => [
    [MODELS[model] ?? model, !isInRange && span("quiet", " (not made for this load)")],
    ...COLUMNS.map(([, key, format]) => [
      format(figures[key]),
      isInRange && errors[key] != null && span("quiet", ` (${signedPercent(errors[key])})`),
    ]),
    bottleneck,
  ];
  const measured = ["Observed", ...COLUMNS.map(([, key, format]) => format(observed[key])), ""];
  const headings = ["Twin and formulas", ...COLUMNS.map(([heading]) => heading), "Bottleneck"];
  return table("models", headings, [measured, ...predictions.map(predicted)]);
}

export function performance({ history, load, paces, rig, stuck_requests: stuck }) {
  const charts = html("div", { class: "charts" }, chart(history, LATENCY), chart(history, THROUGHPUT));
  const meaning =
    `Observed is what the clients get. Predicted is what the same requests get on the twin, a simulation of this ` +
    `array on sound ${rig} disks. A flush waits until earlier writes are safe, as a database does to commit.`;
  return html(
    "section",
    {},
    charts,
    load ? [verdict(load, paces), latencies(load)] : note(stuck > 0 ? "No request is being answered." : "No load: there is nothing to measure or predict."),
    note(rig ? meaning : "No predictions: this array has no rig. Measure one with raidd calibrate."),
    load && comparison(load),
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
