// The network's energy, and its target for the mean response: their tiles, and the chart of its power.

import { el, svg } from "dashboard/dom.js";
import { NONE, figure, percent, watts } from "dashboard/format.js";

const [WIDTH, HEIGHT, MARGIN] = [160, 34, 2];
const SHORTEST_SPAN = 60; // seconds

function amount(kwh) {
  const [size, unit] = [[1000, "MWh"], [1, "kWh"]].find(([size]) => Math.abs(kwh) >= size) ?? [0.001, "Wh"];
  return [figure(kwh / size), unit];
}

/** Each point is [time, watts, watts if always on]. The lines lift at a gap, where both are null. */
function powerChart(points) {
  if (points.length < 2) return null;
  const end = points.at(-1)[0];
  const start = Math.min(points[0][0], end - SHORTEST_SPAN);
  const top = Math.max(...points.flatMap(([, ...both]) => both), 0.1);
  const step = (column) => (point, at) => {
    if (point[column] === null) return "";
    const x = MARGIN + ((WIDTH - 2 * MARGIN) * (point[0] - start)) / (end - start);
    const to = `${x.toFixed(1)},${(HEIGHT - MARGIN - ((HEIGHT - 2 * MARGIN) * point[column]) / top).toFixed(1)}`;
    return at > 0 && points[at - 1][column] !== null ? `L${to}` : `M${to}h0`;
  };
  const line = (column, look) => svg("path", { class: look, d: points.map(step(column)).join("") });
  const words = "Power lately, and dashed, an estimate with every server awake";
  return svg(
    "svg",
    { class: "chart spark", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": words },
    svg("title", {}, words),
    svg("path", { class: "grid", d: `M0,${HEIGHT - MARGIN}H${WIDTH}` }),
    line(2, "predicted"),
    line(1, "line"),
  );
}

/** Nothing, in a network that has no power figures. */
export function energyTiles(energy, history) {
  if (energy?.kwh == null) return [];
  const { kwh, always_on_kwh, saved_kwh, would_save_kwh, error } = energy;
  const now = energy.watts === null ? "no site has a figure now" : `${amount(kwh).join(" ")} used`;
  const onlyObserved = would_save_kwh !== null && saved_kwh === 0;
  const saved = onlyObserved ? would_save_kwh : saved_kwh;
  const share = always_on_kwh > 0 && `${percent(Math.abs(saved) / always_on_kwh)} ${saved < 0 ? "over" : "under"} always on, `;
  const note = el("span", { title: energy.method }, share, "an estimate");
  const titled = (title) => (energy.simulated ? `${title} (simulated)` : title);
  return [
    [titled("Power"), energy.watts === null ? [NONE] : watts(energy.watts), [now, powerChart(history)]],
    [titled(onlyObserved ? "Routing would save" : "Energy saved"), amount(saved), error ?? note, error !== null],
  ];
}

const TARGET_STATES = { starting: "starting", met: "met", recovering: "over it, and recovering", unreachable: "out of reach, with all awake" };

export function targetTile(target) {
  if (!target) return null;
  const mean = target.mean_ms !== null && `: ${figure(target.mean_ms)} ms${target.measured ? "" : " planned"}`;
  return ["Target mean", [figure(target.target_mean_ms), "ms"], [TARGET_STATES[target.state], mean], target.state === "unreachable"];
}
