// What users really got: the verdict on it, its tiles, its chart, and the sites that are in trouble.

import { el, siteButton, svg } from "dashboard/dom.js";
import { NONE, clock, counted, figure, gapPercent } from "dashboard/format.js";

const [FAILING, NOTABLE] = [0.05, 0.01]; // shares of requests
const MOST_NAMED = 3;

const verdict = (mood, headline, ...detail) => ({ mood, headline, detail });
const listed = (words) => new Intl.ListFormat("en").format(words);
const place = (label) => ({ local: "its own server", cloud: "the cloud" })[label] ?? label.replace(/^site:/, "");

function faultsOf({ proxy_down, error_share, refused_share, refusals, ejected, down }) {
  const causes = Object.keys(refusals ?? {}).join(", ") || "full or down";
  if (proxy_down) return "its proxy does not answer";
  return [
    error_share >= NOTABLE && `${gapPercent(error_share)} of its requests fail`,
    refused_share >= NOTABLE && `${gapPercent(refused_share)} are refused (${causes})`,
    ejected.length > 0 && `has ejected ${listed(ejected.map(place))}`,
    down.length > 0 && `${listed(down.map(place))} ${down.length === 1 ? "is" : "are"} down`,
  ].filter(Boolean).join("; ");
}

/** A verdict if users are being failed or a server is out, and otherwise null. */
export function troubleIn(traffic, select) {
  if (!traffic?.troubled_count) return null;
  const { error_share, troubled, troubled_count } = traffic;
  const line = (site, rank) => [rank > 0 && " ", siteButton(site.id, select), ": ", el("bdi", {}, faultsOf(site)), "."];
  const rest = troubled_count - MOST_NAMED;
  const [worst] = troubled;
  const unnamed = ["The network is sealed, so only owners can tell which, with ", el("code", {}, "fogward status --config node.toml"), "."];
  const detail = worst ? [troubled.slice(0, MOST_NAMED).map(line), rest > 0 && ` And ${counted(rest, "more site")}.`] : unnamed;
  if (error_share >= NOTABLE) return verdict(error_share >= FAILING ? "bad" : "warn", `${gapPercent(error_share)} of requests are failing`, detail);
  if (!worst) return verdict("warn", `${counted(troubled_count, "site")} ${troubled_count === 1 ? "is" : "are"} in trouble`, detail);
  if (worst.proxy_down) return verdict("bad", "A site’s proxy is down", detail);
  if (troubled.some((site) => site.error_share >= NOTABLE)) return verdict("warn", "Requests are failing at a site", detail);
  return verdict("warn", troubled.some((site) => site.ejected.length > 0) ? "A server is ejected" : "A server is down", detail);
}

/** The verdict on a sound network where no site routes yet, and otherwise null. */
export function observingIn(traffic) {
  if (!traffic?.observing || traffic.observing < traffic.reporting) return null;
  const { mean_ms, predicted_mean_ms } = traffic;
  const gain = mean_ms && predicted_mean_ms && `Users wait ${figure(mean_ms)} ms, and routing would give about ${figure(predicted_mean_ms)} ms. `;
  return verdict("good", "Observing: no request is moved", gain, "To route, set ", el("code", {}, 'mode = "route"'), " and reload each node.");
}

/** What the operator has ordered, as a sentence to follow a verdict. */
export function ordersIn(traffic) {
  const say = (count, noun, state) => count > 0 && ` ${counted(count, noun)} ${count === 1 ? "is" : "are"} ${state}.`;
  return traffic && [say(traffic.observing, "site", "only observing"), say(traffic.drained, "server", "drained")];
}

export function trafficTiles({ rate, mean_ms, p99_ms, error_share, predicted_mean_ms } = {}, observing) {
  const known = (value, unit) => (value == null ? [NONE] : [figure(value), unit]);
  const predicted = predicted_mean_ms != null && `${observing ? "routing would give" : "predicted"} ${figure(predicted_mean_ms)} ms`;
  const errors = error_share == null ? [NONE] : [gapPercent(error_share)];
  return [
    ["Errors", errors, rate == null ? "no requests in 30 s" : `of ${figure(rate)} requests/s`, error_share >= NOTABLE],
    ["Measured mean", known(mean_ms, "ms"), predicted || "over the last 30 s"],
    ["99th percentile", known(p99_ms, "ms"), "measured, over the last 30 s"],
  ];
}

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [340, 128, 48, 332, 8, 108];
const SHORTEST_SPAN = 60; // seconds

/** Each point is [time, mean, predicted mean, share of errors], and any but the time may be null. */
export function trafficChart(points) {
  const times = points.flatMap(([, mean, predicted]) => [mean, predicted]).filter((ms) => ms !== null);
  if (points.every(([, , , errors]) => errors === null)) return el("p", { class: "quiet" }, "No request has been measured yet.");
  const end = points.at(-1)[0];
  const start = Math.min(points[0][0], end - SHORTEST_SPAN);
  const most = 1.05 * Math.max(...times, 0.1);
  const decade = 10 ** Math.floor(Math.log10(most));
  const top = decade * [1, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= most);
  const x = (time) => (LEFT + ((RIGHT - LEFT) * (time - start)) / (end - start)).toFixed(1);
  const y = (share) => (BOTTOM - (BOTTOM - TOP) * share).toFixed(1);
  const label = (text, left, height, anchor) => svg("text", { x: left, y: height, "text-anchor": anchor }, text);
  const level = (share) => [
    svg("line", { class: "grid", x1: LEFT, x2: RIGHT, y1: y(share), y2: y(share) }),
    label(share > 0 ? `${figure(share * top)} ms` : "0", LEFT - 6, Number(y(share)) + 4, "end"),
  ];
  // A line lifts where there was no traffic, and a lone point is a dot.
  const step = (column) => (point, at) => {
    if (point[column] === null) return "";
    const to = `${x(point[0])},${y(point[column] / top)}`;
    return at > 0 && points[at - 1][column] !== null ? `L${to}` : `M${to}h0`;
  };
  const line = (column, look) => svg("path", { class: look, d: points.map(step(column)).join("") });
  const bar = ([time, , , errors], at) => {
    const [left, height] = [Number(x(points[at - 1]?.[0] ?? time)), Math.max((BOTTOM - TOP) * errors, 2)];
    return errors > 0 && svg("rect", { class: "errors", x: left, width: Math.max(x(time) - left, 1), y: BOTTOM - height, height });
  };
  const chart = svg(
    "svg",
    { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "The measured and predicted mean response, and errors" },
    [0, 0.5, 1].map(level),
    points.map(bar),
    line(2, "predicted"),
    line(1, "line"),
    label(clock(start), LEFT, HEIGHT - 4, "start"),
    label(clock(end), RIGHT, HEIGHT - 4, "end"),
  );
  const key = (look, text) => el("li", {}, el("span", { class: `swatch ${look}` }), text);
  return [chart, el("ul", { class: "legend" }, key("measured", "Measured"), key("predicted", "Predicted"), key("errors", "Errors, 0 to 100%"))];
}

/** For the detail of a site. */
export function troubleAt(traffic, id) {
  const site = traffic?.troubled.find((each) => each.id === id);
  return site && el("p", { class: "error" }, "Now: ", el("bdi", {}, faultsOf(site)), ".");
}
