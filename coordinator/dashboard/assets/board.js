// What the dashboard and the report share: the frame of the page, and the map, table and detail kept in step.

import { SiteDetail } from "dashboard/detail.js";
import { card, el, fill, icon, iconButton, keyed } from "dashboard/dom.js";
import { SiteMap } from "dashboard/map.js";
import { SiteTable } from "dashboard/table.js";
import { startTheme, switchTheme } from "dashboard/theme.js";

export class Board {
  #context = el("span", { class: "context" });
  #services = el("select", { "aria-label": "Service", hidden: "" });
  #verdict = el("div", { class: "verdict", role: "status" });
  #tiles = el("dl", { class: "tiles" });
  #side = el("div", { class: "side" });
  #selectedId = null;
  #opener = null;
  #shown = null;
  #map;
  #table;
  #detail;

  /**
   * `main` holds everything about the network. `prompt` is for what is asked of a person in its place.
   * `choose` is given the name of the service that a person picks, or null for all.
   */
  constructor(lenses, choose) {
    startTheme();
    this.#services.addEventListener("change", () => choose(this.#services.value || null));
    this.select = (id) => this.#select(id, true);
    this.#map = new SiteMap(lenses, (id) => this.#select(id, false));
    this.#table = new SiteTable(this.select, () => this.#render());
    this.#detail = new SiteDetail(this.select);
    this.prompt = el("div", { class: "prompt" });
    const middle = el("div", { class: "middle" }, this.#map.element, this.#side);
    this.main = el("div", { class: "network", hidden: "" }, this.#tiles, middle, this.#table.element, this.#detail.element);
    const brand = el("span", { class: "brand" }, el("span", { class: "logo" }), "Fogward");
    const theme = iconButton("theme", "Switch between light and dark", switchTheme);
    document.body.append(el("header", { class: "top" }, brand, this.#services, this.#context, theme), el("main", {}, this.#verdict, this.prompt, this.main));
    addEventListener("keydown", (event) => event.key === "Escape" && this.select(null));
  }

  /** A card beside the map. Returns its body. */
  addCard(name, title) {
    const body = el("div", { class: "body" });
    this.#side.append(card(name, title, body));
    return body;
  }

  showContext(...parts) {
    fill(this.#context, parts);
  }

  /** The one thing to know. `mood` is good, busy, warn, bad or lock. */
  showVerdict({ mood, headline, detail }) {
    const words = el("div", {}, el("h1", {}, headline), el("p", {}, detail));
    fill(this.#verdict, el("span", { class: `mood is-${mood}` }, icon(mood)), words);
  }

  /** Each tile is [name, [value, unit], note, alarming]. Those that are false are left out. */
  showTiles(...tiles) {
    const tile = ([name, [value, unit], note, alarming]) =>
      el("div", { class: alarming ? "error" : null }, el("dt", {}, name), el("dd", { class: "value" }, value, unit && el("small", {}, ` ${unit}`)), el("dd", { class: "note" }, note));
    fill(this.#tiles, tiles.filter(Boolean).map(tile));
  }

  /** `columns` and `order` are the table's. `about(site)` opens the detail of a site. */
  showNetwork(network, { columns, order, about }) {
    this.#shown = { network, columns, order, about };
    this.main.hidden = network.sites.length === 0;
    const option = (name) => el("option", { value: name }, name);
    fill(this.#services, el("option", { value: "" }, "All services"), network.services.map(option));
    this.#services.value = network.service?.name ?? "";
    this.#services.hidden = network.services.length < 2;
    this.#render();
  }

  #render() {
    const { network, columns, order, about } = this.#shown;
    const selected = network.byId.get(this.#selectedId) ?? null;
    const matches = this.#table.matching(network.sites);
    this.#map.show(network, selected, matches);
    this.#table.show([...(matches ?? network.sites)], columns, order, selected);
    this.#detail.show(selected, about);
  }

  /** A site chosen `byName`, away from the map, is brought into view there, and its detail takes the focus. */
  #select(id, byName) {
    if (!this.#shown) return;
    const [site, panel, focused] = [this.#shown.network.byId.get(id), this.#detail.element, document.activeElement];
    const inPanel = panel.contains(focused);
    if (site && !inPanel) this.#opener = focused;
    this.#selectedId = id;
    this.#render();
    if (site && byName) {
      this.#map.visit(site);
      panel.focus({ preventScroll: true });
    } else if (!site && inPanel) {
      const opener = this.#opener.isConnected ? this.#opener : keyed(this.main, this.#opener.dataset.key);
      opener?.focus({ preventScroll: true });
    }
  }
}
