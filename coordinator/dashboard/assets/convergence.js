// How a solve converged: the certified gap after each round, on a logarithmic scale.

import { el, svg } from "dashboard/dom.js";
import { counted, figure, gapPercent, solveTime } from "dashboard/format.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [340, 128, 48, 332, 8, 108];
const SMALLEST_GAP = 1e-8;

export function convergenceChart({ rounds, gaps, tolerance }, seconds) {
  if (rounds.length === 0) return el("p", { class: "quiet" }, "Nothing has been solved yet.");
  const [last, lastGap] = [rounds.at(-1), gaps.at(-1)];
  // An exact plan has no place on this scale, so it sits on the floor.
  const lowest = Math.max(Math.min(tolerance || 1, ...gaps.filter((gap) => gap > 0)), SMALLEST_GAP);
  const decades = Math.max(Math.ceil(-Math.log10(lowest) + 0.01), 1);
  const x = (round) => (last > 1 ? LEFT + ((RIGHT - LEFT) * (round - 1)) / (last - 1) : RIGHT);
  const y = (gap) => TOP + (BOTTOM - TOP) * Math.min(-Math.log10(Math.max(gap, SMALLEST_GAP)) / decades, 1);
  const level = (gap, look) => svg("line", { class: look, x1: LEFT, x2: RIGHT, y1: y(gap), y2: y(gap) });
  const label = (text, left, top, anchor) => svg("text", { x: left, y: top, "text-anchor": anchor }, text);

  const stride = Math.ceil(decades / 4);
  const levels = Array.from({ length: Math.floor(decades / stride) + 1 }, (_, step) => 10 ** (-step * stride));
  const line = rounds.map((round, at) => `${x(round).toFixed(1)},${y(gaps[at]).toFixed(1)}`).join(" ");
  const summary = `The gap was ${gapPercent(lastGap)} after ${counted(last, "round")} and ${solveTime(seconds)}.`;
  const chart = svg(
    "svg",
    { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "The certified gap after each round" },
    levels.map((gap) => [level(gap, "grid"), label(gap < 1e-5 ? gap.toExponential(0) : gapPercent(gap), LEFT - 6, y(gap) + 4, "end")]),
    svg("polygon", { class: "under", points: `${x(1)},${BOTTOM} ${line} ${RIGHT},${BOTTOM}` }),
    tolerance > 0 && [level(tolerance, "target"), label("tolerance", LEFT + 4, y(tolerance) - 4, "start")],
    svg("polyline", { class: "line", points: line }),
    svg("circle", { class: "end", cx: x(last), cy: y(lastGap), r: 3.5 }),
    last > 1 && label("round 1", LEFT, HEIGHT - 4, "start"),
    label(last > 1 ? figure(last) : "round 1", RIGHT + 4, HEIGHT - 4, "end"),
  );
  return [chart, el("p", { class: "note" }, summary)];
}
