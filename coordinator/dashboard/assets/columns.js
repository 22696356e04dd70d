// The columns that the table of sites can have. `value` sorts, and is null where there is none to show.
// On a narrow screen the `minor` columns give way; the detail of a site has them all.

import { counted, figure, percent, rate } from "dashboard/format.js";
import { utilisation } from "dashboard/lenses.js";
import { LOOKS, lookOf, shareBar, stateBadge } from "dashboard/shares.js";

const ofPlan = (title, key, minor) => ({
  title,
  minor,
  numeric: true,
  value: (site) => site.plan?.[key] ?? null,
  cell: (site) => rate(site.plan[key]),
});

export const AREA = { title: "Area", minor: true, value: (site) => site.area ?? null, cell: (site) => site.area };

export const STATE = { title: "State", value: (site) => LOOKS.indexOf(lookOf(site)), cell: stateBadge };

export const LINKS = {
  title: "Linked to",
  numeric: true,
  value: (site) => site.neighbours.size,
  cell: (site) => counted(site.neighbours.size, "site"),
};

export const DEMAND_COLUMN = ofPlan("Demand", "demand", false);

export const FLOW_COLUMNS = [
  DEMAND_COLUMN,
  {
    title: "Where served",
    wide: true,
    value: ({ plan }) => (plan?.demand > 0 ? plan.local / plan.demand : null),
    cell: (site) => shareBar(site.plan),
  },
  ofPlan("On site", "local", true),
  ofPlan("Neighbours", "forwarded", true),
  ofPlan("Cloud", "cloud", true),
  ofPlan("Load", "load", true),
];

const REFUSED = ofPlan("Refused", "refused", true);

export const refusalColumn = (sites) => (sites.some((site) => site.plan?.refused > 0) ? [REFUSED] : []);

export const BUSY = { title: "Busy", numeric: true, value: utilisation, cell: (site) => percent(utilisation(site)) };

export const WATTS = {
  ...ofPlan("Watts", "power_w", true),
  cell: ({ plan }) => `${plan.asleep ? "asleep, " : ""}${figure(plan.power_w)}`,
};
