// The ways of looking at the map. A lens sizes a site, gives its slices as [colour, amount], and says it in
// words. A site with no slices is drawn as a ring.

import { percent, rate, watts } from "dashboard/format.js";
import { PLACES, placesOf } from "dashboard/network.js";

export const BANDS = ["0–20%", "20–40%", "40–60%", "60–80%", "80–100%"];

export const utilisation = (site, plan = site.plan) => (site.service_rate > 0 ? plan.load / site.service_rate : null);

export const bandOf = (share) => Math.min(Math.floor(share * BANDS.length), BANDS.length - 1);

const forNeighbours = (plan) => Math.max(plan.load - plan.local, 0);

export const DEMAND = {
  name: "Demand",
  sizedBy: "demand",
  key: (plans) => placesOf(plans).map(({ key, label }) => [key, label]),
  ring: "No demand",
  size: ({ plan }) => plan.demand,
  slices: ({ plan }) => PLACES.map(({ key }) => [key, plan[key]]),
  describe({ plan }) {
    const used = PLACES.filter(({ key }) => plan[key] > 0);
    const shares = used.map(({ key, label }) => `${percent(plan[key] / plan.demand)} ${label.toLowerCase()}`);
    return [`${rate(plan.demand)} requests/s arrive`, ...shares];
  },
};

export const LOAD = {
  name: "Load",
  sizedBy: "load",
  key: () => [["local", "Own work"], ["forwarded", "Neighbours’ work"]],
  ring: "Serves nothing",
  size: ({ plan }) => plan.load,
  slices: ({ plan }) => [["local", plan.local], ["forwarded", forNeighbours(plan)]],
  describe: ({ plan }) => [`Serves ${rate(plan.load)} requests/s`, `${rate(forNeighbours(plan))} for neighbours`],
};

export const UTILISATION = {
  name: "Utilisation",
  sizedBy: "service rate",
  key: () => BANDS.map((label, band) => [`band${band}`, label]),
  ring: "Serves nothing",
  muteFlows: true,
  size: (site) => site.service_rate,
  slices: (site) => [[`band${bandOf(utilisation(site))}`, site.plan.load]],
  describe: (site) => [`Serves ${rate(site.plan.load)} of ${rate(site.service_rate)} requests/s`],
};

export const POWER = {
  name: "Power",
  sizedBy: "power",
  key: () => [["local", "Its server"], ["cloud", "The cloud, for it"]],
  ring: "Asleep or unpowered",
  muteFlows: true,
  size: ({ plan }) => plan.power_w + plan.cloud_w,
  slices: ({ plan }) => [["local", plan.asleep ? 0 : plan.power_w], ["cloud", plan.cloud_w]],
  describe: ({ plan }) => [
    `${watts(plan.power_w).join(" ")}${plan.asleep ? ", asleep" : ""}`,
    `${watts(plan.cloud_w).join(" ")} in the cloud`,
  ],
};
