// An array's condition: its health, background work and members.

import { facts, html, span, table } from "./dom.js";
import { bytes, count, percent, rate, seconds } from "./format.js";

const STATE_TONES = { active: "good", faulty: "bad", missing: "bad", spare: "quiet", foreign: "quiet" };
const SEVERITY_TONES = { info: "quiet", warning: "warn", critical: "bad" };
const TASKS = { resync: "Resyncing", rebuild: "Rebuilding", scrub: "Scrubbing", reshape: "Reshaping" };

const badge = (state, tone = STATE_TONES[state] ?? "warn") => span(`badge ${tone}`, state);
const trouble = (number) => span(number > 0 ? "bad" : "", count(number));
const nameOf = (array) => array.export || array.status.name;

// The daemon has judged the array, as it does for `raidd status`. The page only shows that.
function badges({ status: { health }, condition, severity }) {
  const isAlsoDegraded = health === "degraded" && condition !== health;
  return [isAlsoDegraded && badge(health), badge(condition, severity === "info" ? "good" : SEVERITY_TONES[severity])];
}

function notices({ notices, warnings, action, next_command: command }) {
  const notice = ({ severity, text }) => html("p", { class: `notice ${SEVERITY_TONES[severity]}` }, text);
  const step = action && html("p", { class: "action" }, action, command && html("code", {}, command));
  return [...notices.map(notice), step, ...warnings.map(notice)];
}

// With several arrays, one line for each, so that none is ill out of sight.
export function overview(arrays) {
  const line = (array, index) => html("li", {}, html("a", { href: `#array-${index}` }, nameOf(array)), badges(array));
  return arrays.length > 1 && html("ul", { class: "overview" }, arrays.map(line));
}

function task({ task, done_bytes: done, total_bytes: total, bytes_per_second: speed }) {
  const left = speed > 0 ? `, ${seconds(Math.ceil((total - done) / speed))} left` : "";
  const share = total > 0 ? done / total : 0;
  const text = `${TASKS[task]}: ${percent(share)} at ${rate(speed)}${left}`;
  return html("div", { class: "task" }, text, html("progress", { value: share, "aria-label": task }));
}

export function summary(array) {
  const { status } = array;
  const description = [
    status.variant === "linear" ? "linear" : `RAID ${status.level} ${status.variant ?? ""}`.trim(),
    bytes(status.size_bytes),
    `${bytes(status.chunk_bytes)} chunks`,
    status.consistency !== "none" && status.consistency,
    status.read_only && "read-only",
    array.rig && `${array.is_emulated ? "emulating" : "modelled as"} ${array.rig}`,
  ];
  const heading = html(
    "div",
    { class: "heading" },
    html("h2", {}, nameOf(array)),
    badges(array),
    span("quiet name", description.filter(Boolean).join(" · ")),
  );
  const scrub = status.unfinished_scrub;
  const paused = scrub?.paused && html("div", { class: "task" }, `Scrub paused at ${percent(scrub.done_bytes / scrub.total_bytes)}`);
  return html("section", {}, heading, notices(array), status.progress ? task(status.progress) : paused);
}

export function members({ status, paces }) {
  const row = (member) => {
    const pace = paces.find(({ path }) => path === member.path);
    const reason = member.reason && html("small", { class: "quiet" }, member.reason);
    const figures = [
      pace ? [percent(pace.utilization), html("progress", { value: pace.utilization })] : "–",
      seconds(pace?.service_seconds),
      seconds(pace?.predicted_service_seconds),
      bytes(member.read_bytes),
      bytes(member.written_bytes),
      ...[member.read_errors, member.write_errors, member.checksum_errors, member.timeouts].map(trouble),
    ];
    return [
      member.role ?? "–",
      html("div", { class: "name" }, member.path ?? "–", reason),
      [badge(member.state), member.slow && badge("slow"), member.stalled && badge("stalled")],
      ...figures.map((figure) => (member.path == null ? "" : figure)),
    ];
  };
  const traffic = ["Busy", "Per command", "Predicted", "Read", "Written"];
  const errors = ["Read errors", "Write errors", "Checksum errors", "Timeouts"];
  const headings = ["Role", "Member", "State", ...traffic, ...errors];
  return html("section", {}, table("members", headings, status.members.map(row)));
}

export function integrity({ status, connections, failed_requests: failed }) {
  const scrub = status.last_scrub;
  const date = scrub && new Date(scrub.finished_unix_seconds * 1000);
  const when = date?.toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const pairs = [
    ["Healed blocks", count(status.healed_blocks)],
    ["Lost blocks", trouble(status.lost_blocks)],
    ["Last scrub", when ?? "none"],
    ["Mismatches", count(scrub?.mismatches)],
    ["Repaired", count(scrub?.repaired)],
    ["Unrecoverable", trouble(scrub?.unrecoverable)],
    ["Waiting for the journal", bytes(status.cached_write_bytes)],
    ["Failed requests", trouble(failed)],
    ["Connections", count(connections)],
  ];
  return html("section", {}, facts(pairs));
}
