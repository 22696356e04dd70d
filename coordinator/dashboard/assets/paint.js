// Painting the map on a canvas: links, then arrows, then sites, then as many names as fit.
//
// A mark is a site as it appears now: { site, x, y, radius, slices, faded }, in CSS pixels.

import { figure } from "dashboard/format.js";
import { clamp, quantile, sum } from "dashboard/network.js";

const TURN = 2 * Math.PI;
const BEND = 0.14; // flows bend to their right, so that two opposed ones stay apart
const FADED = 0.16;
const MOST_LABELS = 90;
const MOST_RATES = 8; // flows that are few enough to have their rates written on them
const MOST_AREAS = 16;
const LABEL_LENGTH = 22;

/** `scene` has the marks by site index, the network, `colour(name)`, the size of the view and the choices. */
export function paint(context, scene) {
  const { marks, width, height } = scene;
  const shown = marks.filter(({ x, y, radius }) => x > -radius && y > -radius && x < width + radius && y < height + radius);
  // Pies go over rings, small sites over large ones, and those in trouble over all.
  const filled = (mark) => mark.slices.length > 0;
  shown.sort((a, b) => inTrouble(a) - inTrouble(b) || b.faded - a.faded || filled(a) - filled(b) || b.radius - a.radius);
  context.clearRect(0, 0, width, height);
  context.lineCap = context.lineJoin = "round";
  paintLinks(context, scene);
  paintFlows(context, scene);
  for (const mark of shown) paintSite(context, mark, scene);
  context.globalAlpha = 1;
  if (scene.selected) ring(context, marks[scene.selected.index], 4, scene.colour("ink"), 2);
  paintLabels(context, shown, scene);
  paintRates(context, scene);
  if (scene.pixelsPerKm) paintScale(context, scene);
}

const inTrouble = ({ site }) => site.state === "absent" || site.state === "slow";

function outOfView(a, b, { width, height }) {
  return (a.x < 0 && b.x < 0) || (a.y < 0 && b.y < 0) || (a.x > width && b.x > width) || (a.y > height && b.y > height);
}

/** Long lines cross much that they have nothing to do with, so they are fainter. */
const lengthFade = (length, scene) => clamp((4 * scene.spacingPx) / length, 0.12, 1);

function paintLinks(context, scene) {
  const { network, marks, selected } = scene;
  // Under arrows, idle links are context that a crowded map has no room for.
  const all = network.flows.length === 0 || scene.spacingPx > 28;
  const strength = selected ? 0.09 : network.flows.length === 0 ? 0.45 : 0.22;
  context.lineWidth = scene.spacingPx > 28 ? 1 : 0.6;
  for (const { from, to } of network.links) {
    const [a, b, chosen] = [marks[from.index], marks[to.index], from === selected || to === selected];
    if (!(all || chosen) || outOfView(a, b, scene)) continue;
    context.strokeStyle = scene.colour("muted");
    context.globalAlpha = chosen ? 0.6 : strength * lengthFade(Math.hypot(b.x - a.x, b.y - a.y), scene);
    context.beginPath();
    context.moveTo(a.x, a.y);
    context.lineTo(b.x, b.y);
    context.stroke();
  }
}

function paintFlows(context, scene) {
  const { marks, selected, lens } = scene;
  const widest = clamp(0.26 * scene.radiusPx, 1.2, 9);
  const roominess = clamp(scene.spacingPx / 26, 0.5, 1); // in a crowd, the sites matter more than the arrows
  for (const { from, to, rate } of scene.network.flows) {
    const [a, b, chosen] = [marks[from.index], marks[to.index], from === selected || to === selected];
    const length = Math.hypot(b.x - a.x, b.y - a.y);
    if (length <= a.radius + b.radius + 1 || outOfView(a, b, scene)) continue;
    const weight = Math.min(rate / scene.heavyFlow, 1);
    const faded = selected ? !chosen : a.faded && b.faded;
    const strength = chosen ? 1 : (0.45 + 0.5 * Math.sqrt(weight)) * lengthFade(length, scene) * roominess;
    context.globalAlpha = strength * (faded ? FADED : 1) * (lens.muteFlows && !chosen ? 0.5 : 1);
    context.strokeStyle = context.fillStyle = scene.colour(lens.muteFlows ? "muted" : "flow");
    arrow(context, a, b, Math.max(widest * weight, chosen ? 1.3 : 0.8), chosen || scene.spacingPx > 16);
  }
}

function paintRates(context, { network, marks, selected, colour, font }) {
  const flows = selected ? [...selected.sends, ...selected.receives] : network.flows;
  if (flows.length > MOST_RATES) return;
  Object.assign(context, { textAlign: "center", textBaseline: "middle", font: `600 12px ${font}`, lineWidth: 4 });
  Object.assign(context, { strokeStyle: colour("map"), fillStyle: colour("ink") });
  for (const { from, to, rate } of flows) {
    const [a, b] = [marks[from.index], marks[to.index]];
    const [dx, dy] = [b.x - a.x, b.y - a.y];
    const length = Math.hypot(dx, dy);
    const room = length - a.radius - b.radius;
    if (room < 90) continue;
    const aside = (BEND * (length - room / 2) + 12 + 16 * Math.abs(dy / length)) / length; // just outside the bend
    const [x, y] = [a.x + dx / 2 - aside * dy, a.y + dy / 2 + aside * dx];
    outlined(context, `${figure(rate)}/s`, x, y);
  }
}

function outlined(context, text, x, y) {
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

function arrow(context, a, b, width, withHead) {
  const bend = { x: (a.x + b.x) / 2 - BEND * (b.y - a.y), y: (a.y + b.y) / 2 + BEND * (b.x - a.x) };
  const towardsBend = (from, distance) => {
    const share = distance / Math.hypot(bend.x - from.x, bend.y - from.y);
    return { x: from.x + (bend.x - from.x) * share, y: from.y + (bend.y - from.y) * share };
  };
  const room = Math.hypot(b.x - a.x, b.y - a.y) - a.radius - b.radius;
  const head = withHead ? Math.min(4 + 1.9 * width, 0.7 * room) : 0;
  const [start, tip, neck] = [towardsBend(a, a.radius), towardsBend(b, b.radius + 1), towardsBend(b, b.radius + 1 + head)];
  context.lineWidth = width;
  context.lineCap = "butt";
  context.beginPath();
  context.moveTo(start.x, start.y);
  const [dx, dy] = [neck.x - start.x, neck.y - start.y];
  context.quadraticCurveTo(start.x + dx / 2 - BEND * dy, start.y + dy / 2 + BEND * dx, neck.x, neck.y);
  context.stroke();
  if (!withHead) return;
  const [sideX, sideY] = [0.5 * (neck.y - tip.y), 0.5 * (tip.x - neck.x)];
  context.beginPath();
  context.moveTo(tip.x, tip.y);
  context.lineTo(neck.x + sideX, neck.y + sideY);
  context.lineTo(neck.x - sideX, neck.y - sideY);
  context.fill();
}

function paintSite(context, mark, { colour }) {
  const { site, x, y, radius, slices } = mark;
  context.globalAlpha = 1;
  if (radius > 4) disc(context, x, y, radius + 1, colour("map"));
  context.globalAlpha = mark.faded ? FADED : 1;
  if (inTrouble(mark)) {
    paintTrouble(context, mark, colour);
  } else if (site.state === "joining") {
    context.setLineDash([2, 3]);
    ring(context, mark, -0.75, colour("muted"), 1.5);
    context.setLineDash([]);
  } else if (slices.length === 0) {
    if (radius < 3) context.globalAlpha *= 0.55; // so small a ring reads as a dot, and would outshine the pies
    ring(context, mark, -0.6, colour("muted"), clamp(radius / 4, 0.8, 1.5));
  } else {
    paintPie(context, mark, colour);
  }
}

function paintPie(context, { x, y, radius, slices }, colour) {
  const total = sum(slices, ([, amount]) => amount);
  if (slices.length === 1) return disc(context, x, y, radius, colour(slices[0][0]));
  let angle = -TURN / 4;
  for (const [name, amount] of slices) {
    context.fillStyle = colour(name);
    context.beginPath();
    context.moveTo(x, y);
    context.arc(x, y, radius, angle, (angle += (TURN * amount) / total));
    context.fill();
  }
}

/** A cross for an absent site and a bar for a slow one: the shape says it, as well as the colour. */
function paintTrouble(context, { site, x, y, radius }, colour) {
  const arm = 0.36 * radius;
  const strokes = site.state === "absent" ? [[arm, arm], [arm, -arm]] : [[1.3 * arm, 0]];
  disc(context, x, y, radius, colour("bad"));
  context.strokeStyle = colour("map");
  context.lineWidth = Math.max(0.2 * radius, 1);
  context.lineCap = "round";
  context.beginPath();
  for (const [dx, dy] of strokes) {
    context.moveTo(x - dx, y - dy);
    context.lineTo(x + dx, y + dy);
  }
  context.stroke();
}

function disc(context, x, y, radius, colour) {
  context.fillStyle = colour;
  context.beginPath();
  context.arc(x, y, radius, 0, TURN);
  context.fill();
}

function ring(context, { x, y, radius }, gap, colour, width) {
  context.strokeStyle = colour;
  context.lineWidth = width;
  context.beginPath();
  context.arc(x, y, radius + gap, 0, TURN);
  context.stroke();
}

/** The most telling names first, each on the side away from its links if it covers no other name or site there. */
function paintLabels(context, shown, scene) {
  const lit = shown.filter((mark) => !mark.faded);
  const urgency = (mark) => (mark.site === scene.selected ? 2 : Number(inTrouble(mark)));
  const roomy = lit.length <= 12 || (scene.spacingPx > 36 && lit.length <= 2 * MOST_LABELS) || scene.selected;
  const wanted = lit.filter((mark) => roomy || urgency(mark) > 0);
  wanted.sort((a, b) => urgency(b) - urgency(a) || b.radius - a.radius);
  const size = scene.radiusPx > 24 ? 14 : 11;
  const sites = lit.map(({ x, y, radius }) => ({ x, y, halfWidth: 0.8 * radius, halfHeight: 0.8 * radius }));
  const names = [];
  const overlap = (a, b) => Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;
  Object.assign(context, { textAlign: "center", textBaseline: "middle", font: `${size}px ${scene.font}`, lineWidth: 3 });
  context.strokeStyle = scene.colour("map");
  for (const mark of wanted.slice(0, MOST_LABELS)) {
    const text = shortened(mark.site.id);
    const [halfWidth, halfHeight] = [context.measureText(text).width / 2 + 2, size / 2 + 1];
    const x = clamp(mark.x, halfWidth, scene.width - halfWidth);
    const offset = mark.radius + halfHeight + (mark.site === scene.selected ? 6 : 2);
    const linksRunDown = sum([...mark.site.neighbours], (other) => scene.marks[other.index].y - mark.y) > 0;
    const free = (linksRunDown ? [-offset, offset] : [offset, -offset])
      .map((dy) => ({ x, y: mark.y + dy, halfWidth, halfHeight }))
      .filter((box) => !names.some((name) => overlap(box, name)));
    const box = free.find((box) => !sites.some((site) => overlap(box, site))) ?? (urgency(mark) > 0 && free[0]);
    if (!box) continue;
    names.push(box);
    context.fillStyle = scene.colour(inTrouble(mark) ? "bad" : urgency(mark) > 0 || size > 11 ? "ink" : "muted");
    outlined(context, text, box.x, box.y);
  }
  if (roomy || lit.length <= MOST_LABELS || !scene.pixelsPerKm) return;
  Object.assign(context, { font: `600 12px ${scene.font}`, lineWidth: 4, fillStyle: scene.colour("ink") });
  for (const { area, x, y } of areaMiddles(lit)) {
    const text = shortened(area);
    const box = { x, y, halfWidth: context.measureText(text).width / 2 + 4, halfHeight: 9 };
    if (names.some((name) => overlap(box, name))) continue;
    names.push(box);
    outlined(context, text, x, y);
  }
}

/** Where sites are too many to name, their areas give bearings. The largest first. */
function areaMiddles(marks) {
  const areas = new Map();
  for (const mark of marks.filter(({ site }) => site.area)) {
    if (!areas.has(mark.site.area)) areas.set(mark.site.area, []);
    areas.get(mark.site.area).push(mark);
  }
  const largest = [...areas].sort(([, a], [, b]) => b.length - a.length).slice(0, MOST_AREAS);
  const middle = (within, axis) => quantile(within.map((mark) => mark[axis]), 0.5);
  return largest.map(([area, within]) => ({ area, x: middle(within, "x"), y: middle(within, "y") }));
}

function shortened(name) {
  const letters = [...name];
  return letters.length > LABEL_LENGTH ? `${letters.slice(0, LABEL_LENGTH - 1).join("")}…` : name;
}

function paintScale(context, { pixelsPerKm, height, colour, font }) {
  const most = 110 / pixelsPerKm;
  const decade = 10 ** Math.floor(Math.log10(most));
  const km = decade * [5, 2, 1].find((step) => step * decade <= most);
  const [left, right, y] = [16.5, 16.5 + Math.round(km * pixelsPerKm), Math.round(height) - 12.5];
  Object.assign(context, { strokeStyle: colour("muted"), fillStyle: colour("muted"), lineWidth: 1 });
  Object.assign(context, { textAlign: "left", textBaseline: "bottom", font: `11px ${font}` });
  context.stroke(new Path2D(`M${left} ${y - 4}V${y}H${right}V${y - 4}`));
  context.fillText(km < 1 ? `${figure(1000 * km)} m` : `${figure(km)} km`, left + 5, y - 2);
}
