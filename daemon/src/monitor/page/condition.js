// An array's condition: its health, background work and members.

import { facts, html, span, table } from "./dom.js";
import { bytes, count, percent, rate, seconds } from "./format.js";

const GOOD = ["healthy", "active"];
const BAD = ["failed", "faulty", "missing"];
const NEUTRAL = ["spare", "foreign"];
const TASKS = { resync: "Resyncing", rebuild: "Rebuilding", scrub: "Scrubbing" };

function badge(state) {
  const tones = { good: GOOD, bad: BAD, quiet: NEUTRAL };
  const tone = Object.keys(tones).find((name) => tones[name].includes(state)) ?? "warn";
  return span(`badge ${tone}`, state);
}

const trouble = (number) => span(number > 0 ? "bad" : "", count(number));

function notices({ status, paces }) {
  const notice = (tone, text) => html("p", { class: `notice ${tone}` }, text);
  const next = status.progress?.task === "rebuild" ? "" : " Run raidd status for the next step.";
  const lost = status.lost_blocks > 0 || status.last_scrub?.unrecoverable > 0;
  const slow = (pace) =>
    `${pace.path} takes ${pace.slowness.toFixed(1)} times as long per command as it should. Disks often slow down before they fail.`;
  return [
    status.health === "failed" &&
      notice("bad", `More members are lost than the redundancy covers.${next}`),
    status.health === "degraded" &&
      notice("warn", `All data can be read, but with less redundancy or none.${next}`),
    lost && notice("bad", "Some blocks could not be reconstructed. Restore them from a backup."),
    status.out_of_space && notice("bad", "Writes are waiting for room under a sparse member."),
    ...paces.filter((pace) => pace.is_slow).map((pace) => notice("warn", slow(pace))),
  ];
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
    `RAID ${status.level}`,
    bytes(status.size_bytes),
    `${bytes(status.chunk_bytes)} chunks`,
    status.consistency !== "none" && status.consistency,
    status.read_only && "read-only",
    array.rig && `${array.is_emulated ? "emulating" : "modelled as"} ${array.rig}`,
  ];
  const heading = html(
    "div",
    { class: "heading" },
    html("h2", {}, array.export || status.name),
    badge(status.health),
    span("quiet name", description.filter(Boolean).join(" · ")),
  );
  return html("section", {}, heading, notices(array), status.progress && task(status.progress));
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
      [badge(member.state), pace?.is_slow && badge("slow")],
      ...figures.map((figure) => (member.path == null ? "" : figure)),
    ];
  };
  const traffic = ["Busy", "Per command", "Predicted", "Read", "Written"];
  const errors = ["Read errors", "Write errors", "Checksum errors", "Timeouts"];
  const headings = ["Role", "Member", "State", ...traffic, ...errors];
  return html("section", {}, table("members", headings, status.members.map(row)));
}

export function integrity({ status, connections }) {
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
    ["Connections", count(connections)],
  ];
  return html("section", {}, facts(pairs));
}
