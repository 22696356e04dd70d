// Small parts that several panels show: a site's state, and where work is served.

import { el } from "dashboard/dom.js";
import { figure, percent, rate } from "dashboard/format.js";
import { PLACES, placesOf } from "dashboard/network.js";

/** In order of urgency. */
export const STATES = {
  absent: { label: "Absent", meaning: "The coordinator does not hear from this site, and plans without it." },
  slow: { label: "Slow", meaning: "It held up the others, so it is left out for a while and then tried again." },
  joining: { label: "Joining", meaning: "It is connected, and will be in the next plan." },
  planned: { label: "Planned", meaning: "It is connected, and in the current plan." },
};

/** Of a planned site whose server has been powered down. */
const RESTS = {
  failed: { label: "Failed to wake", meaning: "Its server did not wake, and will be tried again.", look: "absent" },
  waking: { label: "Waking", meaning: "Its server is starting, and gets work once it is healthy.", look: "waking" },
  stopping: { label: "Going to sleep", meaning: "Its server is being powered down.", look: "asleep" },
  asleep: { label: "Asleep", meaning: "Its server is powered down, and its users are served elsewhere.", look: "asleep" },
};

export const LOOKS = [STATES.absent, STATES.slow, STATES.joining, ...Object.values(RESTS), STATES.planned];

export const lookOf = ({ state, rest }) => (state === "planned" && RESTS[rest]) || STATES[state];

export const swatch = (look) => el("span", { class: `swatch ${look}`, "aria-hidden": "true" });

export function stateBadge(site) {
  const { label, look = site.state } = lookOf(site);
  return el("span", { class: `state is-${look}` }, swatch(look), label);
}

export function shareBar(plan) {
  const used = PLACES.filter(({ key }) => plan[key] > 0);
  const words = used.map(({ key, label }) => `${percent(plan[key] / plan.demand)} ${label.toLowerCase()}`).join(", ");
  const parts = used.map(({ key }) => el("span", { class: key, style: { width: `${(100 * plan[key]) / plan.demand}%` } }));
  return el("div", { class: "bar", role: "img", "aria-label": words || "no demand", title: words }, parts);
}

/** The bar, and under it a line for each place. */
export function shareList(plan) {
  const line = ({ key, label }) =>
    el(
      "li",
      {},
      el("span", {}, swatch(key), label),
      el("span", { class: "quiet" }, `${(plan.demand < 1000 ? rate : figure)(plan[key])}/s`),
      el("strong", {}, percent(plan[key] / plan.demand)),
    );
  if (plan.demand === 0) return el("p", { class: "quiet" }, "No requests arrive.");
  return [shareBar(plan), el("ul", { class: "shares" }, placesOf([plan]).map(line))];
}

/** A bar for each class of traffic in view. Nothing, where the list above it says as much. */
export function classList({ classes, service }) {
  const line = (total) => {
    const name = el("span", {}, !service && [el("bdi", {}, total.service), " · "], el("bdi", {}, total.class));
    return el("li", {}, name, el("span", { class: "quiet" }, `${rate(total.demand)}/s`), shareBar(total));
  };
  const busy = classes.filter((total) => total.demand > 0);
  return busy.length > 1 && el("ul", { class: "classes", "aria-label": "Classes of traffic" }, busy.map(line));
}
