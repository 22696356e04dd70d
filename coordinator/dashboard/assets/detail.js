// Everything about one site, in a panel over the page.

import { el, fill, iconButton, siteButton } from "dashboard/dom.js";
import { figure, rate } from "dashboard/format.js";
import { shareList } from "dashboard/shares.js";

const MOST_LISTED = 200;

export class SiteDetail {
  #title = el("h2", {});
  #body = el("div", {});
  #select;

  constructor(select) {
    this.#select = select;
    const header = el("header", {}, this.#title, iconButton("close", "Close", () => select(null)));
    this.element = el("aside", { class: "card detail", "aria-label": "Site detail", tabindex: -1, hidden: "" }, header, this.#body);
  }

  /** `about` is what this page can say of the site beside its flows. A null site closes the panel. */
  show(site, about) {
    this.element.hidden = !site;
    if (!site) return;
    const position = site.lat !== undefined && site.lon !== undefined && `${site.lat.toFixed(4)}, ${site.lon.toFixed(4)}`;
    const heaviest = (flows, end) => [...flows].sort((a, b) => b.rate - a.rate).map((flow) => [flow[end], `${rate(flow.rate)}/s`]);
    const [sends, receives] = [heaviest(site.sends, "to"), heaviest(site.receives, "from")];
    const busy = new Set([...sends, ...receives].map(([other]) => other));
    const idle = [...site.neighbours].filter((other) => !busy.has(other));
    fill(this.#title, el("bdi", {}, site.id));
    fill(
      this.#body,
      el("p", { class: "quiet" }, site.area && el("bdi", {}, site.area), site.area && position && " · ", position),
      about(site),
      site.plan && [el("h3", {}, `Demand: ${rate(site.plan.demand)} requests/s`), shareList(site.plan)],
      this.#list("Sends to", sends),
      this.#list("Serves for", receives),
      this.#list(site.plan ? "Idle links" : "Linked to", idle.map((other) => [other, other.state !== "planned" && other.state])),
    );
  }

  #list(title, entries) {
    if (entries.length === 0) return null;
    const line = ([other, text]) => el("li", {}, siteButton(other.id, this.#select, `${title} ${other.id}`), el("span", {}, text));
    const rest = entries.length - MOST_LISTED;
    const more = rest > 0 && el("li", { class: "quiet" }, `and ${figure(rest)} more`);
    return [el("h3", {}, title), el("ul", { class: "pairs" }, entries.slice(0, MOST_LISTED).map(line), more)];
  }
}

/** Rows of [name, value]. Rows that are false are left out. */
export function facts(...rows) {
  const line = ([name, value]) => el("li", {}, el("span", { class: "quiet" }, name), el("span", {}, value));
  return el("ul", { class: "pairs" }, rows.filter(Boolean).map(line));
}
