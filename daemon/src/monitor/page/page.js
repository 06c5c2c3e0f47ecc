// Polls the daemon and draws each array.

import { integrity, members, overview, summary } from "./condition.js";
import { html, patch } from "./dom.js";
import { performance, workload } from "./performance.js";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 10000;
const SECTIONS = [summary, performance, workload, members, integrity];

const element = (id) => document.getElementById(id);

function draw({ version, arrays }) {
  const card = (array, index) =>
    html("article", { class: "array", id: `array-${index}` }, SECTIONS.map((make) => make(array)));
  patch(element("arrays"), html("main", { id: "arrays" }, overview(arrays), arrays.map(card)));
  element("version").textContent = version;
  element("offline").hidden = true;
  const worst = ["critical", "warning"].map((worst) => arrays.find(({ severity }) => severity === worst));
  document.title = `${worst.find(Boolean)?.condition ?? "healthy"} · raidd`;
}

// Old figures must not pass for present ones.
function markStale() {
  if (!element("offline").hidden) return;
  const time = new Date().toLocaleTimeString();
  element("offline").textContent = `raidd stopped answering at ${time}. Still trying.`;
  element("offline").hidden = false;
  element("arrays").classList.add("stale");
  document.title = "unreachable · raidd";
}

function refresh() {
  fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) })
    // A proxy answers for a daemon that does not.
    .then((response) => (response.ok ? response.json() : Promise.reject(response)))
    .then(draw, markStale)
    .finally(() => setTimeout(refresh, REFRESH_MS));
}

refresh();
