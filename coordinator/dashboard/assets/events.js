// The coordinator's recent events, newest first. A crowd of the same event takes one line.

import { el, siteButton } from "./dom.js";
import { clock, counted } from "./format.js";

const LEAST_CROWD = 4;

// For each kind, its swatch and what a crowd of sites did.
const KINDS = {
  joined: ["planned", "joined"],
  left: ["ring", "left"],
  lost: ["absent", "were lost"],
  slow: ["slow", "were left out as slow"],
  refused: ["slow", "had messages refused"],
  distrust: ["slow", "distrust a neighbour’s key"],
  planned: ["local", null],
};

/** With `incomplete`, older events are forgotten, so the oldest crowd may have been larger. */
export function eventList(events, incomplete, select) {
  if (events.length === 0) return el("p", { class: "quiet" }, "Nothing has happened yet.");
  const runs = [];
  for (const event of events) {
    const latest = runs.at(-1)?.at(-1);
    if (event.node && latest?.node && latest.kind === event.kind && event.time - latest.time < 60) runs.at(-1).push(event);
    else runs.push([event]);
  }
  const lines = runs.flatMap((run, rank) => {
    const sites = new Set(run.map((event) => event.node)).size;
    if (sites < LEAST_CROWD) return run.map((event) => line(event, told(event, select)));
    const crowd = `${incomplete && rank === 0 ? "At least " : ""}${counted(sites, "site")} ${KINDS[run[0].kind][1]}`;
    return line(run.at(-1), crowd);
  });
  return el("ol", {}, lines.reverse());
}

function told({ node, text, time }, select) {
  if (node === null) return text[0].toUpperCase() + text.slice(1);
  return [siteButton(node, select, `${time} ${node}`), " ", text];
}

function line({ kind, time }, words) {
  const date = new Date(1000 * time);
  const when = el("time", { datetime: date.toISOString(), title: date.toLocaleString() }, clock(time));
  return el("li", {}, when, el("span", { class: `swatch ${KINDS[kind][0]}` }), el("span", {}, words));
}
