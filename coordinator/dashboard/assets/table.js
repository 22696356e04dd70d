// The table of sites: searched, sorted, and shown a page at a time so that its size costs nothing.

import { card, el, fill, iconButton, siteButton } from "dashboard/dom.js";
import { NONE, counted, figure } from "dashboard/format.js";
import { clamp } from "dashboard/network.js";

const PAGE_ROWS = 15;
const alphabetical = new Intl.Collator("en", { numeric: true }).compare;
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

export class SiteTable {
  #search = el("input", { type: "search", placeholder: "Search sites", "aria-label": "Search sites", spellcheck: "false" });
  #head = el("tr", {});
  #body = el("tbody", {});
  #unit = el("span", { class: "note" });
  #count = el("span", { role: "status" });
  #back = iconButton("back", "Previous page", () => this.#turn(-1));
  #next = iconButton("next", "Next page", () => this.#turn(1));
  #sort = null; // until a person chooses, the order that `show` is given
  #page = 0;
  #shown;
  #name;
  #select;

  constructor(select, searched) {
    this.#select = select;
    this.#name = { title: "Site", value: (site) => site.id, cell: (site) => siteButton(site.id, select) };
    this.#search.addEventListener("input", () => {
      this.#page = 0;
      searched();
    });
    const table = el("div", { class: "scroll" }, el("table", {}, el("thead", {}, this.#head), this.#body));
    const footer = el("footer", {}, this.#unit, this.#count, this.#back, this.#next);
    this.element = card("sites", "Sites", [table, footer], this.#search);
  }

  /** The sites whose name, area or state has every word searched for, or null with no search. */
  matching(sites) {
    const words = folded(this.#search.value).split(/\s+/).filter(Boolean);
    if (words.length === 0) return null;
    const about = (site) => folded(`${site.id} ${site.area ?? ""} ${site.plan?.asleep ? "asleep" : site.state} ${site.rest ?? ""}`);
    return new Set(sites.filter((site) => words.every((word) => about(site).includes(word))));
  }

  /** `order` lists the columns that sort the rows at first, and later break ties. */
  show(sites, columns, order, selected) {
    this.#shown = { sites, columns: [this.#name, ...columns], order, selected };
    this.#unit.textContent = sites.some((site) => site.plan) ? "Rates are requests/s." : "";
    this.#render();
  }

  #turn(pages) {
    this.#page += pages;
    this.#render();
  }

  #render() {
    const { sites, columns, order, selected } = this.#shown;
    const natural = [...order, this.#name].map((column) => ({ column, falling: Boolean(column.numeric) }));
    const sorts = columns.includes(this.#sort?.column) ? [this.#sort, ...natural] : natural;
    const lastPage = Math.max(Math.ceil(sites.length / PAGE_ROWS) - 1, 0);
    this.#page = clamp(this.#page, 0, lastPage);
    const first = this.#page * PAGE_ROWS;
    const rows = sorted(sites, sorts).slice(first, first + PAGE_ROWS);
    const nothing = el("tr", {}, el("td", { class: "nothing", colspan: columns.length }, "No site matches the search."));
    fill(this.#head, columns.map((column) => this.#heading(column, sorts[0])));
    fill(this.#body, rows.length > 0 ? rows.map((site) => this.#row(site, columns, site === selected)) : nothing);
    const range = lastPage > 0 ? `${figure(first + 1)}–${figure(first + rows.length)} of ` : "";
    fill(this.#count, range + counted(sites.length, "site"));
    // Not `disabled`, which would drop the keyboard's focus on the last page.
    this.#back.ariaDisabled = this.#page === 0;
    this.#next.ariaDisabled = this.#page === lastPage;
    this.#back.hidden = this.#next.hidden = lastPage === 0;
  }

  #heading(column, sort) {
    const active = column === sort.column;
    const onclick = () => {
      this.#sort = { column, falling: active ? !sort.falling : Boolean(column.numeric) };
      this.#page = 0;
      this.#render();
    };
    const attributes = { scope: "col", class: classes(column), "aria-sort": active && (sort.falling ? "descending" : "ascending") };
    return el("th", attributes, el("button", { type: "button", "data-key": column.title, onclick }, column.title));
  }

  #row(site, columns, current) {
    const cell = (column) => {
      const value = column.value(site);
      const faint = value === null || (value === 0 && column.numeric);
      return el("td", { class: `${classes(column)}${faint ? " quiet" : ""}` }, value === null ? NONE : column.cell(site));
    };
    const onclick = (event) => event.target.closest("button") || this.#select(site.id);
    return el("tr", { "aria-current": current && "true", onclick }, columns.map(cell));
  }
}

const classes = (column) => ["numeric", "minor", "wide"].filter((name) => column[name]).join(" ");

/** Sites with no value go last, whichever way a column runs. */
function sorted(sites, sorts) {
  const compare = (a, b) => {
    for (const { column, falling } of sorts) {
      const [x, y] = [column.value(a), column.value(b)];
      if (x === y) continue;
      if (x === null || y === null) return x === null ? 1 : -1;
      return (typeof x === "string" ? alphabetical(x, y) : x - y) * (falling ? -1 : 1);
    }
    return 0;
  };
  return [...sites].sort(compare);
}
