// The dashboard: the board, kept up to date from the coordinator.

import { Board } from "dashboard/board.js";
import { AREA, DEMAND_COLUMN, FLOW_COLUMNS, LINKS, STATE, refusalColumn } from "dashboard/columns.js";
import { convergenceChart } from "dashboard/convergence.js";
import { facts } from "dashboard/detail.js";
import { el, fill, icon } from "dashboard/dom.js";
import { energyTiles, targetTile } from "dashboard/energy.js";
import { eventList } from "dashboard/events.js";
import { Feed } from "dashboard/feed.js";
import { NONE, clock, counted, duration, figure, gapPercent, rate } from "dashboard/format.js";
import { verdictOn } from "dashboard/health.js";
import { DEMAND, LOAD } from "dashboard/lenses.js";
import { readNetwork, totalOf } from "dashboard/network.js";
import { classList, lookOf, shareList, stateBadge, swatch } from "dashboard/shares.js";
import { trafficChart, trafficTiles, troubleAt } from "dashboard/traffic.js";

const board = new Board([DEMAND, LOAD], choose);
const measured = board.addCard("measured", "Mean response and errors");
const served = board.addCard("served", "Where work is served");
const convergence = board.addCard("convergence", "Last solve");
const events = board.addCard("events", "Recent events");
let shown = { overview: null, picture: null, network: null, states: "", at: null };
let chosen = null;
let traffic = null;

board.showVerdict({ mood: "busy", headline: "Connecting", detail: "Asking the coordinator for the network." });
const feed = new Feed({ update, lost, locked });

function choose(service) {
  const { overview, picture } = shown;
  [chosen, shown.picture] = [service, null];
  if (!board.main.classList.contains("stale")) update(overview, picture);
}

function update(overview, picture) {
  const network = picture === shown.picture ? shown.network : readNetwork(picture, chosen);
  const { unplanned, resting } = overview;
  const { plan, solving } = network.service ? overview.services[chosen] ?? {} : overview;
  const sealed = overview.privacy === "sealed";
  traffic = overview.traffic?.reporting ? overview.traffic : null;
  const states = JSON.stringify([unplanned, resting, traffic?.troubled]);
  if (network !== shown.network || states !== shown.states || board.main.hidden) {
    for (const site of network.sites) site.state = Object.hasOwn(unplanned, site.id) ? unplanned[site.id] : "planned";
    for (const site of network.sites) site.rest = Object.hasOwn(resting, site.id) ? resting[site.id] : null;
    showNetwork(network, sealed);
  }
  shown = { overview, picture, network, states, at: Date.now() / 1000 };
  board.main.classList.remove("stale");
  fill(board.prompt);
  announce(verdictOn(overview, network, board.select));
  board.showContext(sealed && pill(icon("lock"), "Sealed"), pill(swatch("planned"), "Live"));
  showTiles({ plan, solving }, network, [targetTile(overview.target), ...energyTiles(overview.energy, overview.power_history)]);
  measured.parentElement.hidden = !traffic;
  fill(measured, trafficChart(overview.history));
  fill(convergence, convergenceChart(network.convergence, plan?.solve_seconds ?? 0));
  fill(events, eventList(overview.timeline, board.select));
}

function showNetwork(network, sealed) {
  const areas = network.sites.some((site) => site.area) ? [AREA] : [];
  board.showNetwork(network, {
    columns: [...areas, STATE, ...(sealed ? [LINKS] : FLOW_COLUMNS), ...refusalColumn(network.sites)],
    order: sealed ? [STATE] : [STATE, DEMAND_COLUMN],
    about: (site) => [
      el("p", {}, stateBadge(site), ". ", lookOf(site).meaning, sealed && " Its demand and flows are sealed."),
      troubleAt(traffic, site.id),
      site.plan && facts(["Load", `${rate(site.plan.load)} requests/s`]),
    ],
  });
  const plans = network.sites.map((site) => site.plan).filter(Boolean);
  const why =
    "This network is sealed. Sites exchange their flows and prices in boxes that the coordinator relays but " +
    "cannot open. It knows who is connected and linked, and the totals, so that is all this page can show.";
  const waiting = el("p", { class: "quiet" }, "No site is in a plan.");
  fill(served, sealed ? el("p", {}, why) : plans.length > 0 ? [shareList(totalOf(plans)), classList(network)] : waiting);
}

function showTiles({ plan, solving }, { sites, links, convergence, service }, ofEnergy) {
  const made = plan?.node_count > 0;
  const known = (value, unit) => (made ? [value(), unit] : [NONE]);
  const planned = sites.filter((site) => site.state === "planned").length;
  const asleep = sites.filter((site) => site.rest === "asleep").length;
  const progress = solving ? `solving again, round ${figure(solving.rounds + 1)}` : plan?.in_force ? "in force" : "coming into force";
  const ofPlan = [
    ["Mean response", known(() => figure(plan.mean_response_without_user_rtt_ms), "ms"), "as planned, without user round trips"],
    ["Demand", known(() => figure(plan.total_arrival_rate), "requests/s"), "at the sites in the plan"],
  ];
  board.showTiles(
    ...(traffic ? trafficTiles(service ? traffic.services[service.name] : traffic, traffic.observing > 0) : ofPlan),
    ...ofEnergy,
    ["Sites planned", [figure(planned), `of ${figure(sites.length)}`], asleep > 0 ? `${figure(asleep)} asleep` : `${counted(links.length, "link")} known`],
    ["Certified gap", known(() => gapPercent(plan.gap)), `the tolerance is ${gapPercent(convergence.tolerance)}`],
    ["Plan age", made ? duration(plan.age_seconds) : [NONE], made ? `plan ${plan.version}, ${progress}` : "no plan yet"],
  );
}

function lost(reason) {
  board.main.classList.add("stale");
  board.showContext(pill(swatch("absent"), "Disconnected"));
  const since = shown.at === null ? "" : ` What follows is as it was at ${clock(shown.at)}.`;
  announce({ mood: "bad", headline: "Disconnected", detail: `${reason}.${since} This page keeps trying.` });
}

function locked(refused) {
  board.main.hidden = true;
  board.showContext(pill(icon("lock"), "Locked"));
  const detail = ["It is in the file that ", el("code", {}, "token_file"), " names in ", el("code", {}, "coordinator.toml"), "."];
  announce({ mood: "lock", headline: "This coordinator needs its token", detail });
  // The field has no name, so that even a form sent by mistake would not carry the token.
  const field = el("input", { id: "token", type: "password", autocomplete: "off", required: "" });
  const onsubmit = (event) => {
    event.preventDefault();
    feed.unlock(field.value.trim());
  };
  const form = el(
    "form",
    { class: "card", onsubmit },
    el("label", { for: "token" }, "Token"),
    el("div", {}, field, el("button", { type: "submit" }, "Unlock")),
    refused && el("p", { class: "error", role: "alert" }, "The coordinator did not accept that token."),
    el("p", { class: "note" }, "It is sent only to this coordinator, and forgotten when you close the tab."),
  );
  board.prompt.replaceChildren(form);
  field.focus();
}

function announce(verdict) {
  board.showVerdict(verdict);
  document.title = `${verdict.headline} · Fogward`;
}

function pill(mark, text) {
  return el("span", { class: "pill" }, mark, text);
}
