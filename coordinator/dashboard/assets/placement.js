// Where each site goes on the map: at its position where that is known, and otherwise by its links.

import { layOutGraph } from "dashboard/graph_layout.js";
import { quantile, sum } from "dashboard/network.js";

const KM_PER_DEGREE = 111.2;
const RADIANS = Math.PI / 180;
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

const positioned = (site) => site.lat !== undefined && site.lon !== undefined;

/** What a placement depends on. While this stays the same, so does the map. */
export function placementKey({ sites, links }) {
  return JSON.stringify([
    sites.map((site) => [site.id, site.lat, site.lon]),
    links.map(({ from, to }) => [from.index, to.index]),
  ]);
}

/**
 * A point for each site, the usual `spacing` between them, and their bounds. On a `geographic` map the
 * unit is a kilometre, and `guessed` counts the sites that are on it with no position of their own.
 */
export function place(sites) {
  const known = sites.filter(positioned);
  const linkedOnly = sites.filter((site) => !positioned(site) && site.neighbours.size > 0);
  const geographic = known.length > 0 && known.length >= linkedOnly.length;
  const points = geographic ? project(sites, known) : layOutGraph(sites);
  const spacing = usualSpacing(points.filter(Boolean));
  if (geographic) {
    placeBesideNeighbours(known, points);
    spreadCoincident(points.filter(Boolean), spacing);
    shelve(sites.filter((site) => !points[site.index]), points, spacing);
  }
  return { points, spacing, bounds: boundsOf(points), geographic, guessed: geographic ? sites.length - known.length : 0 };
}

function project(sites, known) {
  // The circular mean keeps a network in one piece across the 180th meridian.
  const [east, north] = [Math.sin, Math.cos].map((part) => sum(known, (site) => part(site.lon * RADIANS)));
  const middle = Math.atan2(east, north) / RADIANS;
  const squeeze = Math.cos((sum(known, (site) => site.lat) / known.length) * RADIANS);
  return sites.map((site) => {
    if (!positioned(site)) return null;
    const degreesEast = ((site.lon - middle + 540) % 360) - 180;
    return { x: degreesEast * squeeze * KM_PER_DEGREE, y: -site.lat * KM_PER_DEGREE };
  });
}

/** The median distance from a point to the nearest that is elsewhere, over a sample of the points. */
function usualSpacing(points) {
  const stride = Math.ceil(points.length / 200);
  const nearest = points
    .filter((_, index) => index % stride === 0)
    .map(({ x, y }) => {
      const squared = (other) => (other.x - x) ** 2 + (other.y - y) ** 2 || Infinity;
      return Math.sqrt(points.reduce((least, other) => Math.min(least, squared(other)), Infinity));
    });
  const median = quantile(nearest, 0.5);
  return Number.isFinite(median) ? median : 1;
}

function placeBesideNeighbours(known, points) {
  const reached = [...known];
  for (const site of reached) {
    for (const next of site.neighbours) {
      if (points[next.index]) continue;
      const around = [...next.neighbours].map((other) => points[other.index]).filter(Boolean);
      const [x, y] = ["x", "y"].map((axis) => sum(around, (point) => point[axis]) / around.length);
      points[next.index] = { x, y };
      reached.push(next);
    }
  }
}

/** Sites on one mast go on a spiral around it, so that each can be seen and chosen. */
function spreadCoincident(points, spacing) {
  const counts = new Map();
  for (const point of points) {
    const spot = `${point.x.toFixed(6)} ${point.y.toFixed(6)}`;
    const earlier = counts.get(spot) ?? 0;
    counts.set(spot, earlier + 1);
    point.x += 0.6 * spacing * Math.sqrt(earlier) * Math.cos(earlier * GOLDEN_ANGLE);
    point.y += 0.6 * spacing * Math.sqrt(earlier) * Math.sin(earlier * GOLDEN_ANGLE);
  }
}

/** Sites that nothing places go in rows under the map. */
function shelve(sites, points, spacing) {
  const { left, right, bottom } = boundsOf(points.filter(Boolean));
  const step = 1.2 * spacing;
  const columns = Math.max(Math.floor((right - left) / step) + 1, Math.ceil(Math.sqrt(sites.length)));
  sites.forEach((site, rank) => {
    points[site.index] = { x: left + step * (rank % columns), y: bottom + step * (1.5 + Math.floor(rank / columns)) };
  });
}

function boundsOf(points) {
  const bounds = { left: Infinity, right: -Infinity, top: Infinity, bottom: -Infinity };
  for (const { x, y } of points) {
    [bounds.left, bounds.right] = [Math.min(bounds.left, x), Math.max(bounds.right, x)];
    [bounds.top, bounds.bottom] = [Math.min(bounds.top, y), Math.max(bounds.bottom, y)];
  }
  return bounds;
}
