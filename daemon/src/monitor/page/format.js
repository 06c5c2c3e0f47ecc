// Numbers for people. What is unknown shows as a dash.

const orDash = (format) => (value) => (value == null ? "–" : format(value));
const digits = (value) => (value >= 100 ? value.toFixed(0) : String(Number(value.toPrecision(3))));

export const bytes = orDash((count) => {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.floor(Math.log2(Math.max(count, 1)) / 10);
  return `${digits(count / 1024 ** power)} ${units[power]}`;
});

export const seconds = orDash((time) => {
  if (time >= 5400) return `${(time / 3600).toFixed(1)} h`;
  if (time >= 90) return `${(time / 60).toFixed(0)} min`;
  if (time >= 1) return `${digits(time)} s`;
  return time >= 1e-3 ? `${digits(time * 1e3)} ms` : `${digits(time * 1e6)} µs`;
});

export const rate = orDash((perSecond) => `${bytes(perSecond)}/s`);
export const count = orDash((number) => number.toLocaleString("en"));
export const percent = orDash((ratio) => `${Math.round(ratio * 100)}%`);
export const signedPercent = (ratio) => (ratio < 0 ? "−" : "+") + percent(Math.abs(ratio));
