// Builds elements. Strings become text nodes, so nothing from the daemon is ever parsed as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const span = (style, ...children) => html("span", { class: style }, ...children);

export function table(style, headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, rows.map((cells) => row("td", cells)));
  const head = html("thead", {}, row("th", headings));
  return html("div", { class: "table" }, html("table", { class: style }, head, body));
}

export function facts(pairs) {
  const fact = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  return html("dl", {}, pairs.map(fact));
}

// Changes `old` in place until it equals `fresh`, which keeps selections and scroll positions.
export function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  const sameShell = old.cloneNode().isEqualNode(fresh.cloneNode());
  if (!sameShell || old.childNodes.length !== fresh.childNodes.length) {
    old.replaceWith(fresh);
    return;
  }
  const children = [...fresh.childNodes];
  [...old.childNodes].forEach((child, index) => patch(child, children[index]));
}
