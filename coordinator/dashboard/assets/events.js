// The coordinator's recent events, from the lines that coordinator/status/timeline.py makes.

import { el, siteButton } from "dashboard/dom.js";
import { clock, counted, figure } from "dashboard/format.js";
import { swatch } from "dashboard/shares.js";

// For each kind, its swatch and what a crowd of sites did.
const KINDS = {
  joined: ["planned", "joined"],
  left: ["ring", "left"],
  lost: ["absent", "were lost"],
  slow: ["slow", "were left out as slow"],
  refused: ["slow", "had messages refused"],
  distrust: ["slow", "distrust a neighbour’s key"],
  lax: ["slow"],
  planned: ["local"],
  target: ["joining"],
};

export function eventList(lines, select) {
  if (lines.length === 0) return el("p", { class: "quiet" }, "Nothing has happened yet.");
  return el("ol", {}, lines.map((line) => item(line, select)));
}

function item({ time, kind, node, text, count }, select) {
  const [look, crowdDid = text] = KINDS[kind] ?? ["ring"];
  const words = () => {
    if (node !== null) return count > 1 ? `${counted(count, "site")} ${crowdDid}` : [siteButton(node, select, `${time} ${node}`), " ", text];
    return [text[0].toUpperCase(), text.slice(1), count > 1 && el("div", { class: "note" }, `the last of ${figure(count)} plans in a row`)];
  };
  const date = new Date(1000 * time);
  const when = el("time", { datetime: date.toISOString(), title: date.toLocaleString() }, clock(time));
  return el("li", {}, when, swatch(look), el("div", {}, words()));
}
