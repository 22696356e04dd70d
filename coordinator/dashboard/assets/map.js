// The map card: the canvas with its lenses, legend, tooltip and zoom buttons.

import { Camera, steer } from "dashboard/camera.js";
import { card, el, fill, iconButton } from "dashboard/dom.js";
import { counted } from "dashboard/format.js";
import { clamp, quantile } from "dashboard/network.js";
import { paint } from "dashboard/paint.js";
import { place, placementKey } from "dashboard/placement.js";
import { STATES, lookOf, swatch } from "dashboard/shares.js";
import { onThemeChange, themeColours } from "dashboard/theme.js";

const READABLE_SPACING_PX = 44;
const REACH_PX = 10; // how far from a site's edge a pointer still means it

export class SiteMap {
  #camera = new Camera();
  #canvas = el("canvas", {
    tabindex: 0,
    role: "img",
    "aria-label": "Map of the sites. Arrow keys move it, plus and minus zoom, and 0 shows all. The table has the same figures.",
  });
  #tip = el("div", { class: "tip", hidden: "" });
  #legend = el("ul", { class: "legend" });
  #switch = el("div", { class: "switch", role: "group", "aria-label": "What the map shows" });
  #marks = [];
  #network = null;
  #placement = null;
  #placedFor = "";
  #selected = null;
  #matches = null;
  #frameAsked = false;
  #lenses;
  #lens;

  constructor(lenses, select) {
    [this.#lenses, this.#lens] = [lenses, lenses[0]];
    const zoomer = (factor) => () => {
      this.#camera.zoomBy(factor);
      this.#repaint();
    };
    const tools = el(
      "div",
      { class: "zoom" },
      iconButton("plus", "Zoom in", zoomer(1.6)),
      iconButton("minus", "Zoom out", zoomer(1 / 1.6)),
      iconButton("fit", "Show all sites", zoomer(0)),
    );
    const view = el("div", { class: "view" }, this.#canvas, tools, this.#tip);
    this.element = card("map", "Map", [view, this.#legend], this.#switch);
    steer(this.#canvas, this.#camera, {
      moved: () => this.#repaint(),
      hover: (pixel) => this.#showTip(pixel && this.#markAt(pixel)),
      click: (pixel) => select(this.#markAt(pixel)?.site.id ?? null),
    });
    new ResizeObserver(() => this.#paint()).observe(this.#canvas);
    onThemeChange(() => this.#paint());
  }

  /** Sites that are not among `matches` fade. It is null while nothing is searched for. */
  show(network, selected, matches) {
    if (network !== this.#network) {
      const key = placementKey(network);
      if (key !== this.#placedFor) [this.#placement, this.#placedFor] = [place(network.sites), key];
    }
    [this.#network, this.#selected, this.#matches] = [network, selected, matches];
    this.#showControls();
    this.#repaint();
  }

  /** Bring a site into view, close enough to read its arrows. */
  visit(site) {
    this.#camera.visit(this.#placement.points[site.index], READABLE_SPACING_PX);
    this.#repaint();
  }

  #showControls() {
    const [{ sites, flows, links }, lens] = [this.#network, this.#lens];
    const planned = sites.filter((site) => site.plan);
    const choose = (chosen) => () => {
      this.#lens = chosen;
      this.#showControls();
      this.#repaint();
    };
    const button = (each) =>
      el("button", { type: "button", "data-key": each.name, "aria-pressed": `${each === lens}`, onclick: choose(each) }, each.name);
    fill(this.#switch, planned.length > 0 && this.#lenses.map(button));

    const states = new Set(sites.map((site) => site.state));
    const entries = [
      ...(planned.length > 0 ? lens.key(planned.map((site) => site.plan)) : states.has("planned") ? [["local", "In the plan"]] : []),
      planned.some((site) => this.#slices(site).length === 0) && ["ring", lens.ring],
      flows.length > 0 && [lens.muteFlows ? "arrow muted" : "arrow", "Forwarded work"],
      flows.length === 0 && links.length > 0 && ["line", "Link"],
      ...["joining", "slow", "absent"].map((state) => states.has(state) && [state, STATES[state].label]),
    ];
    const { geographic, guessed } = this.#placement;
    const notes = [
      planned.length > 0 && `Sized by ${lens.sizedBy}.`,
      !geographic && links.length > 0 && "Laid out by links, not by position.",
      guessed > 0 && `No position is known for ${counted(guessed, "site")}.`,
    ];
    fill(
      this.#legend,
      entries.filter(Boolean).map(([look, label]) => el("li", {}, swatch(look), label)),
      el("li", { class: "note" }, notes.filter(Boolean).join(" ")),
    );
  }

  #slices(site) {
    return site.plan ? this.#lens.slices(site).filter(([, amount]) => amount > 0) : [["local", 1]];
  }

  #repaint() {
    this.#tip.hidden = true;
    if (this.#frameAsked) return;
    this.#frameAsked = true;
    requestAnimationFrame(() => {
      this.#frameAsked = false;
      this.#paint();
    });
  }

  #paint() {
    const [canvas, camera, network] = [this.#canvas, this.#camera, this.#network];
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!network?.sites.length || width === 0) return;
    camera.frame(this.#placement, width, height);
    canvas.classList.toggle("zoomed", camera.zoom > 1);
    [canvas.width, canvas.height] = [width, height].map((pixels) => Math.round(pixels * devicePixelRatio));
    const context = canvas.getContext("2d");
    context.scale(canvas.width / width, canvas.height / height);
    const spacingPx = this.#placement.spacing * camera.scale;
    // Sites grow more slowly than the room between them, which is left to the arrows.
    const fittingPx = Math.min(0.33 * spacingPx, 2.1 * Math.sqrt(spacingPx), 48);
    // Real sites huddle, and fitting them would leave specks on an empty map. They may overlap instead.
    const legiblePx = clamp(0.2 * Math.sqrt((width * height * camera.zoom) / network.sites.length), 2.4, 8);
    const radiusPx = Math.max(fittingPx, legiblePx);
    this.#marks = this.#mark(radiusPx);
    paint(context, {
      network,
      marks: this.#marks,
      lens: this.#lens,
      selected: this.#selected,
      heavyFlow: quantile(network.flows.map((flow) => flow.rate), network.flows.length > 20 ? 0.95 : 1),
      pixelsPerKm: this.#placement.geographic && network.sites.length > 1 ? camera.scale : null,
      colour: themeColours(),
      font: getComputedStyle(canvas).fontFamily,
      ...{ width, height, spacingPx, radiusPx },
    });
  }

  /** A site's area follows its size under the lens, within limits that keep it visible and in its place. */
  #mark(radiusPx) {
    const [{ sites }, selected] = [this.#network, this.#selected];
    const sizes = sites.map((site) => site.plan && this.#lens.size(site));
    const large = quantile(sizes.filter((size) => size > 0), 0.9) ?? 1;
    const absent = sites.filter((site) => site.state === "absent").length;
    const leastTroubledPx = absent < 100 ? 7 : 0; // one loss must show among thousands; a blackout shows anyway
    return sites.map((site, index) => {
      const scaled = radiusPx * (site.plan ? clamp(Math.sqrt(sizes[index] / large), 0.35, 1.4) : 0.65);
      const troubled = site.state === "absent" || site.state === "slow";
      const related = selected && (site === selected || selected.neighbours.has(site));
      return {
        site,
        ...this.#camera.toScreen(this.#placement.points[index]),
        radius: troubled ? Math.max(0.65 * radiusPx, leastTroubledPx) : Math.max(scaled, 1.5),
        slices: this.#slices(site),
        faded: selected ? !related : this.#matches?.has(site) === false,
      };
    });
  }

  #markAt({ x, y }) {
    let [found, least] = [null, Infinity];
    for (const mark of this.#marks) {
      const distance = Math.hypot(mark.x - x, mark.y - y);
      // On top of several sites, the one whose middle is relatively nearest; beside them, the nearest edge.
      const score = distance <= mark.radius ? distance / mark.radius - 1 : distance - mark.radius;
      if (score < Math.min(least, REACH_PX)) [found, least] = [mark, score];
    }
    return found;
  }

  #showTip(mark) {
    const tip = this.#tip;
    tip.hidden = !mark;
    this.#canvas.classList.toggle("pointing", Boolean(mark));
    if (!mark) return;
    const { site, x, y, radius } = mark;
    const lines = site.plan && site.state === "planned" ? [...this.#lens.describe(site), ...(site.rest ? [lookOf(site).label] : [])] : [STATES[site.state].label];
    fill(tip, el("strong", {}, site.id), lines.map((line) => el("div", {}, line)));
    const [right, left] = [x + radius + 10, x - radius - 10 - tip.offsetWidth];
    tip.style.left = `${right + tip.offsetWidth < this.#camera.width ? right : Math.max(left, 0)}px`;
    tip.style.top = `${clamp(y - tip.offsetHeight / 2, 0, this.#camera.height - tip.offsetHeight)}px`;
  }
}
