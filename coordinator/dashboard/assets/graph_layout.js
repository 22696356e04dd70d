// A drawing of a network from its links alone, in time near linear in them, and the same on every load.
//
// Pivot MDS finds the shape of each connected part. Median cuts then give every site an equal share of
// the page, so that no shape, not even a star's, piles sites up. A few steps of springs soften the result.

import { sum } from "dashboard/network.js";

const ASPECT = 1.6;
const MOST_IN_A_RING = 6; // so few would fall in rows, where one link hides another
const PIVOTS = 24;
const RELAX_STEPS = 30;
const ELBOW_ROOM = 1.25; // sites nearer than this push each other apart; each has an area of 1

/** A point for each site. */
export function layOutGraph(sites) {
  const adjacent = skeleton(sites);
  const points = sites.map(() => ({ x: 0, y: 0 }));
  if (sites.length <= MOST_IN_A_RING) return ring(connectedParts(adjacent).flat(), points);
  const height = Math.sqrt(sites.length / ASPECT);
  arrange(connectedParts(adjacent), { x: 0, y: 0, width: height * ASPECT, height });
  relax(points, adjacent);
  return points;

  function arrange(parts, box) {
    if (parts.length === 1) {
      sketch(parts[0], adjacent, points, box.width >= box.height ? ["x", "y"] : ["y", "x"]);
      spreadEvenly(parts[0].map((site) => points[site]), box);
      return;
    }
    const total = sum(parts, (part) => part.length);
    let [count, size] = [0, 0];
    while (count < parts.length - 1 && 2 * size < total) size += parts[count++].length;
    const [first, second] = cut(box, size / total);
    arrange(parts.slice(0, count), first);
    arrange(parts.slice(count), second);
  }
}

function ring(order, points) {
  const start = order.length === 2 ? Math.PI : -Math.PI / 2;
  order.forEach((site, rank) => {
    const angle = start + (2 * Math.PI * rank) / order.length;
    points[site] = { x: Math.sqrt(ASPECT) * Math.cos(angle), y: Math.sin(angle) };
  });
  return points;
}

/**
 * Each site's neighbours, less the shortcuts. Where most links close a triangle, one that does not is
 * likely to be long, and would fold the drawing. It is kept only if nothing else joins its ends.
 */
function skeleton(sites) {
  const [near, far] = [[], []];
  for (const site of sites) {
    for (const other of site.neighbours) {
      if (other.index > site.index) (shareNeighbour(site, other) ? near : far).push([site.index, other.index]);
    }
  }
  const adjacent = sites.map(() => []);
  const leader = sites.map((site) => site.index);
  const find = (site) => {
    while (leader[site] !== site) site = leader[site] = leader[leader[site]];
    return site;
  };
  const join = ([a, b]) => {
    adjacent[a].push(b);
    adjacent[b].push(a);
    leader[find(a)] = find(b);
  };
  near.forEach(join);
  for (const link of far) if (near.length < 2 * far.length || find(link[0]) !== find(link[1])) join(link);
  return adjacent;
}

function shareNeighbour(a, b) {
  const [few, many] = a.neighbours.size < b.neighbours.size ? [a, b] : [b, a];
  for (const site of few.neighbours) if (many.neighbours.has(site)) return true;
  return false;
}

/** The hops from `start` to each site that it reaches, nearest first. */
function hopsFrom(start, adjacent) {
  const hops = new Map([[start, 0]]);
  for (const [site, count] of hops) {
    for (const next of adjacent[site]) if (!hops.has(next)) hops.set(next, count + 1);
  }
  return hops;
}

/** The largest first. */
function connectedParts(adjacent) {
  const [parts, reached] = [[], new Set()];
  for (const start of adjacent.keys()) {
    if (reached.has(start)) continue;
    parts.push([...hopsFrom(start, adjacent).keys()]);
    for (const site of parts.at(-1)) reached.add(site);
  }
  return parts.sort((a, b) => b.length - a.length);
}

/** Pivot MDS: the two main directions of the doubly centred squared hops to a few far-flung sites. */
function sketch(part, adjacent, points, axes) {
  const columns = [];
  const toNearestPivot = part.map(() => Infinity);
  for (let pivot = 0; columns.length < Math.min(PIVOTS, part.length); ) {
    const hops = hopsFrom(part[pivot], adjacent);
    columns.push(centred(part.map((site) => hops.get(site) ** 2)));
    part.forEach((site, row) => (toNearestPivot[row] = Math.min(toNearestPivot[row], hops.get(site))));
    pivot = toNearestPivot.reduce((best, hops, row) => (hops > toNearestPivot[best] ? row : best), 0);
  }
  const rows = part.map((_, row) => centred(columns.map((column) => column[row])));
  const gram = columns.map((_, i) => columns.map((_, j) => sum(rows, (row) => row[i] * row[j])));
  let earlier = columns.map(() => 0);
  for (const [rank, axis] of axes.entries()) {
    let direction = columns.map((_, i) => Math.cos((1 + rank) * (1 + i)));
    for (let step = 0; step < 60; step++) {
      const next = gram.map((row) => dot(row, direction));
      const overlap = dot(next, earlier);
      direction = unit(next.map((value, i) => value - overlap * earlier[i]));
    }
    part.forEach((site, row) => (points[site][axis] = dot(rows[row], direction)));
    earlier = direction;
  }
}

const dot = (a, b) => a.reduce((total, value, i) => total + value * b[i], 0);

function centred(values) {
  const mean = sum(values, (value) => value) / values.length;
  return values.map((value) => value - mean);
}

function unit(values) {
  const length = Math.hypot(...values) || 1;
  return values.map((value) => value / length);
}

/** Move the points to the middles of equal cells of `box`, keeping which side of which each is on. */
function spreadEvenly(points, box) {
  if (points.length === 1) {
    Object.assign(points[0], { x: box.x + box.width / 2, y: box.y + box.height / 2 });
    return;
  }
  const axis = box.width >= box.height ? "x" : "y";
  points.sort((a, b) => a[axis] - b[axis]);
  const count = points.length >> 1;
  const [first, second] = cut(box, count / points.length);
  spreadEvenly(points.slice(0, count), first);
  spreadEvenly(points.slice(count), second);
}

/** Two boxes, cut across the longer side. The first has `share` of the area. */
function cut(box, share) {
  const [axis, side] = box.width >= box.height ? ["x", "width"] : ["y", "height"];
  const length = share * box[side];
  return [{ ...box, [side]: length }, { ...box, [axis]: box[axis] + length, [side]: box[side] - length }];
}

function relax(points, adjacent) {
  for (let step = 0; step < RELAX_STEPS; step++) {
    const pull = 0.25 * (1 - step / RELAX_STEPS);
    points.forEach((point, site) => {
      for (const other of adjacent[site]) {
        const [dx, dy] = [points[other].x - point.x, points[other].y - point.y];
        const length = Math.sqrt(dx * dx + dy * dy);
        if (length <= ELBOW_ROOM) continue;
        const move = (pull * Math.min(length - ELBOW_ROOM, 1)) / length / adjacent[site].length;
        point.x += move * dx;
        point.y += move * dy;
      }
    });
    pushApart(points);
  }
}

function pushApart(points) {
  const rowLength = 2 ** 15;
  const around = [-rowLength, 0, rowLength].flatMap((row) => [row - 1, row, row + 1]);
  const cells = new Map();
  for (const point of points) {
    const cell = Math.floor(point.x / ELBOW_ROOM) + rowLength * Math.floor(point.y / ELBOW_ROOM);
    for (const offset of around) {
      for (const other of cells.get(cell + offset) ?? []) {
        const [dx, dy] = [other.x - point.x, other.y - point.y];
        const length = Math.sqrt(dx * dx + dy * dy);
        if (length >= ELBOW_ROOM || length === 0) continue;
        const move = (0.3 * (ELBOW_ROOM - length)) / length;
        point.x -= move * dx;
        point.y -= move * dy;
        other.x += move * dx;
        other.y += move * dy;
      }
    }
    if (cells.has(cell)) cells.get(cell).push(point);
    else cells.set(cell, [point]);
  }
}
