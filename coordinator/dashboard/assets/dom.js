// Building elements. A string always becomes a text node, so no name is ever read as markup.

/** An element. Attributes named "on…" are listeners. Attributes and children that are null or false are left out. */
export function el(tag, attributes, ...children) {
  return furnish(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (!given(value)) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value); // the policy forbids the attribute
    else element.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity).filter(given)) element.append(child);
  return element;
}

const given = (value) => value !== null && value !== undefined && value !== false;

/**
 * Give `parent` new children, unless they look the same as the old, so that live updates spare a
 * person's selection. Keyboard focus passes to the new element with the same data-key.
 */
export function fill(parent, ...children) {
  const draft = furnish(parent.cloneNode(false), {}, children);
  if (draft.isEqualNode(parent)) return;
  const key = parent.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  parent.replaceChildren(...draft.childNodes);
  if (key !== undefined) keyed(parent, key)?.focus({ preventScroll: true });
}

export function keyed(parent, key) {
  return [...parent.querySelectorAll("[data-key]")].find((element) => element.dataset.key === key);
}

/** A titled card. `extras` go beside the title. */
export function card(name, title, body, ...extras) {
  const heading = el("header", {}, el("h2", {}, title), extras);
  return el("section", { class: `card ${name}`, "aria-label": title }, heading, body);
}

/** A site's name, isolated so that right-to-left text cannot reorder what is around it. */
export function siteButton(id, select, key = id) {
  const attributes = { class: "site", type: "button", title: id, "data-key": key, onclick: () => select(id) };
  return el("button", attributes, el("bdi", {}, id));
}

const ICONS = {
  good: "M4 8.5l3 3 5-6.5",
  busy: "M8 4v4.5l2.5 1.5",
  warn: "M8 3.5v5.5M8 12v.1",
  bad: "M4.5 4.5l7 7M11.5 4.5l-7 7",
  close: "M3.5 3.5l9 9M12.5 3.5l-9 9",
  plus: "M8 3v10M3 8h10",
  minus: "M3 8h10",
  fit: "M2.5 6V2.5H6M10 2.5h3.5V6M13.5 10v3.5H10M6 13.5H2.5V10",
  back: "M10 3L5 8l5 5",
  next: "M6 3l5 5-5 5",
  lock: "M4 7.5h8v5.5H4zM5.5 7.5V5.5a2.5 2.5 0 0 1 5 0v2",
  theme: "M13.5 9.5a5.7 5.7 0 1 1-7-7 4.8 4.8 0 0 0 7 7z",
};

export function icon(name) {
  return svg("svg", { class: "icon", viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));
}

export function iconButton(name, label, onclick) {
  return el("button", { class: "tool", type: "button", "aria-label": label, title: label, onclick }, icon(name));
}
