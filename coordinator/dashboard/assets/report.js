// The report: the board, filled from the document that fogward/planning/report.py puts in the page.

import { Board } from "dashboard/board.js";
import { AREA, BUSY, DEMAND_COLUMN, FLOW_COLUMNS, WATTS, refusalColumn } from "dashboard/columns.js";
import { convergenceChart } from "dashboard/convergence.js";
import { facts } from "dashboard/detail.js";
import { el, fill } from "dashboard/dom.js";
import { NONE, compared, counted, figure, gapPercent, percent, rate, watts } from "dashboard/format.js";
import { BANDS, DEMAND, LOAD, POWER, UTILISATION, bandOf, utilisation } from "dashboard/lenses.js";
import { readNetwork, readPlan, sum, totalOf } from "dashboard/network.js";
import { classList, shareBar, shareList, swatch } from "dashboard/shares.js";

const { name, written_at: writtenAt, totals: overall, picture } = JSON.parse(document.getElementById("document").textContent);
const powered = overall.total_w !== null;

const board = new Board([DEMAND, LOAD, UTILISATION, ...(powered ? [POWER] : [])], show);
const date = new Date(1000 * writtenAt).toLocaleDateString("en-GB", { dateStyle: "medium" });
board.showContext(el("bdi", { class: "name" }, name), el("span", { class: "quiet" }, date));
const served = board.addCard("served", "Where work is served");
const bands = board.addCard("utilisation", "Servers by utilisation");
fill(board.addCard("convergence", "Convergence"), convergenceChart(picture.convergence, overall.solve_seconds), method(overall));
show(null);

/** Fill the board for one service, or with null for all. */
function show(service) {
  const network = readNetwork(picture, service);
  const { sites } = network;
  const totals = { ...overall, ...network.service?.totals };
  for (const site of sites) site.alone = readPlan(site.id, site.alone);
  const servers = sites.filter((site) => site.service_rate > 0);
  const [planned, alone] = ["plan", "alone"].map((which) => totalOf(sites.map((site) => site[which])));
  board.showVerdict(verdict(totals, planned));
  showTiles(network, totals, planned, servers);
  fill(served, shareList(planned), classList(network), planned.demand > 0 && servedAlone(alone));
  fill(bands, histogram(servers));
  board.showNetwork(network, {
    columns: [...(sites.some((site) => site.area) ? [AREA] : []), ...FLOW_COLUMNS, ...refusalColumn(sites), BUSY, ...(powered ? [WATTS] : [])],
    order: [DEMAND_COLUMN],
    about,
  });
}

function verdict(totals, planned) {
  const [now, before] = [totals.mean_response_ms, totals.without_forwarding_ms];
  const short = totals.status === "round_limit" || totals.status === "time_limit";
  const held = totals.target?.held;
  const best = held > 0 ? `the best with ${counted(held, "server")} held awake or asleep` : "the best possible";
  const headline =
    now < 0.995 * before
      ? `Forwarding cuts the mean response from ${figure(before)} ms to ${figure(now)} ms`
      : `The mean response is ${figure(now)} ms, ${compared(now, before)} with no forwarding`;
  const detail = [
    short && `The solve stopped at its ${totals.status.replace("_", " ")}, short of the tolerance.`,
    `The plan keeps every limit, and is proved to be within ${gapPercent(totals.gap)} of ${best}.`,
    totals.status === "feasible" && "Sleep decisions leave a gap that more rounds cannot close.",
    totals.energy_weight > 0 && `It counts a joule as ${figure(totals.energy_weight)} ms.`,
    totals.cost_weight > 0 && `It counts one unit of price as ${figure(totals.cost_weight)} ms.`,
    planned.refused > 0 && "Each refused request counts as its class’s refusal_ms.",
    totals.model === "paper" && "It minimises the paper’s objective, not the true mean.",
  ];
  return { mood: short ? "warn" : "good", headline, detail: detail.filter(Boolean).join(" ") };
}

function showTiles(network, totals, planned, servers) {
  const { sites } = network;
  const capacity = sum(servers, (site) => site.service_rate);
  const busiest = servers.reduce((most, site) => Math.max(most, utilisation(site)), 0);
  const asleep = sites.filter((site) => site.plan.asleep).length;
  const against = (value, baseline) => `${compared(value, baseline)} with no forwarding`;
  const bounded = overall.objective_ms === null || figure(overall.objective_ms) === figure(overall.mean_response_ms) ? "no plan is" : "no objective is";
  board.showTiles(
    ["Mean response", [figure(totals.mean_response_ms), "ms"], against(totals.mean_response_ms, totals.without_forwarding_ms)],
    ["Demand", [figure(planned.demand), "requests/s"], `${counted(sites.length, "site")}, ${counted(network.links.length, "link")}`],
    ["Utilisation", [capacity > 0 ? percent(planned.load / capacity) : NONE], `the busiest server is at ${percent(busiest)}`],
    powered && ["Power", watts(totals.total_w), against(totals.total_w, totals.without_forwarding_w)],
    powered && ["Energy", [figure(totals.joules_per_request), "J/request"], `${counted(asleep, "server")} asleep`],
    overall.price_per_million > 0 && ["Price", [figure(totals.price_per_million), "a million"], against(totals.price_per_million, totals.without_forwarding_price)],
    ["Certified gap", [gapPercent(totals.gap)], network.service ? "of all services together" : `${bounded} under ${figure(totals.lower_bound_ms)} ms`],
  );
}

function servedAlone(alone) {
  const refused = alone.refused > 0 ? `, and ${percent(alone.refused / alone.demand)} be refused` : "";
  const words = `With no forwarding, ${percent(alone.cloud / alone.demand)} would go to the cloud${refused}:`;
  return el("div", { class: "baseline" }, el("p", { class: "note" }, words), shareBar(alone));
}

/** How many servers are in each band of utilisation, under the plan and with no forwarding. */
function histogram(servers) {
  const tally = (which) => BANDS.map((_, band) => servers.filter((site) => bandOf(utilisation(site, site[which])) === band).length);
  const [withPlan, without] = [tally("plan"), tally("alone")];
  const most = Math.max(...withPlan, ...without, 1);
  const column = (count, look) => el("span", { class: look, style: { height: `${(100 * count) / most}%` } }, el("b", {}, figure(count)));
  const pair = (label, band) => {
    const words = `${label}: ${counted(withPlan[band], "server")}, and ${figure(without[band])} with no forwarding`;
    return el("div", { role: "img", "aria-label": words }, el("div", {}, column(withPlan[band], "local"), column(without[band], "hollow")), label);
  };
  const key = el("ul", { class: "legend" }, el("li", {}, swatch("local"), "This plan"), el("li", {}, swatch("ring"), "No forwarding"));
  return [el("div", { class: "histogram" }, BANDS.map(pair)), key];
}

function method(totals) {
  const algorithm = totals.algorithm === "admm" ? `ADMM-VS (${totals.metric})` : "The subgradient method";
  const where = totals.processes === 1 ? "in one process" : `on ${figure(totals.processes)} processes`;
  const sealed = totals.privacy === "sealed" ? " The coordinator was sealed: these flows come from the nodes." : "";
  return el("p", { class: "note" }, `${algorithm}, ${where}.${sealed}`);
}

function about(site) {
  const { plan } = site;
  return facts(
    ["Load", `${rate(plan.load)} requests/s`],
    ["Service rate", `${rate(site.service_rate)} requests/s`],
    site.cap < 0.9999 * site.service_rate && ["Most it may serve", `${rate(site.cap)} requests/s`],
    site.service_rate > 0 && ["Utilisation", percent(utilisation(site))],
    site.service_rate > 0 && ["With no forwarding", percent(utilisation(site, site.alone))],
    powered && ["Power", `${watts(plan.power_w).join(" ")}${plan.asleep ? ", asleep" : ""}`],
    powered && plan.joules_per_request !== null && ["Energy", `${figure(plan.joules_per_request)} J/request`],
  );
}
