// The picture that coordinator/dashboard/picture.py describes, as objects that refer to each other.

export const PICTURE_FORMAT = 1;

/** Where work can end up. Each key is also a field of a plan, and a colour of the theme. */
export const PLACES = [
  { key: "local", label: "On site" },
  { key: "forwarded", label: "On neighbours" },
  { key: "cloud", label: "In the cloud" },
  { key: "refused", label: "Refused" },
];

/** The places worth a line or a key for these plans: refusal only where there is some. */
export const placesOf = (plans) => PLACES.filter(({ key }) => key !== "refused" || plans.some((plan) => plan?.refused > 0));

export const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export function quantile(values, share) {
  return Float64Array.from(values).sort()[Math.floor(share * (values.length - 1))];
}

/**
 * The network with the plan of the service `chosen`, or of all services if there is no such one.
 * `plan` is null for a site whose flows are unknown: it is not in the plan, or the plan is sealed.
 */
export function readNetwork(whole, chosen = null) {
  const service = whole.services.find(({ name }) => name === chosen);
  const picture = { ...whole, ...service };
  const sites = picture.sites.map((site, index) => ({
    ...site,
    index,
    state: "planned",
    plan: null,
    neighbours: new Set(),
    sends: [],
    receives: [],
  }));
  const byId = new Map(sites.map((site) => [site.id, site]));
  const links = [];
  picture.links.source.forEach((source, link) => {
    const [from, to] = [sites[source], sites[picture.links.target[link]]];
    if (!from.neighbours.has(to)) links.push({ from, to });
    from.neighbours.add(to);
    to.neighbours.add(from);
  });
  const flows = [];
  for (const [id, planned] of Object.entries(picture.flows)) {
    const from = byId.get(id);
    if (!from) continue; // revoked since the plan was made
    from.plan = readPlan(id, planned);
    for (const [target, rate] of Object.entries(planned.to)) {
      const to = byId.get(target);
      if (!to || to === from) continue;
      const flow = { from, to, rate };
      for (const list of [flows, from.sends, to.receives]) list.push(flow);
    }
  }
  const classes = whole.classes.filter((total) => !service || total.service === chosen);
  return {
    sites,
    byId,
    links,
    flows,
    convergence: picture.convergence,
    service,
    services: whole.services.map(({ name }) => name),
    classes: classes.map((total) => ({ ...total, demand: sum(PLACES, ({ key }) => total[key]) })),
  };
}

export function readPlan(id, planned) {
  const targets = Object.entries(planned.to);
  const local = sum(targets, ([target, rate]) => (target === id ? rate : 0));
  const forwarded = sum(targets, ([target, rate]) => (target === id ? 0 : rate));
  const refused = planned.refused ?? 0;
  return { ...planned, local, forwarded, refused, demand: local + forwarded + planned.cloud + refused };
}

/** Many sites' plans as one. */
export function totalOf(plans) {
  const keys = ["demand", "load", ...PLACES.map((place) => place.key)];
  return Object.fromEntries(keys.map((key) => [key, sum(plans, (plan) => plan?.[key] ?? 0)]));
}
