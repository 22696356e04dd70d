// The dashboard's verdict: the most pressing thing that is true of the network now.

import { el, siteButton } from "dashboard/dom.js";
import { counted, figure, gapPercent } from "dashboard/format.js";
import { observingIn, ordersIn, troubleIn } from "dashboard/traffic.js";

const [MOST_NAMED, FEWEST_SEALED] = [3, 3];

export function verdictOn({ privacy, role, leader, store, plan, solving, traffic }, { sites }, select) {
  const inState = (state) => sites.filter((site) => site.state === state);
  const [absent, slow, joining] = ["absent", "slow", "joining"].map(inState);
  const verdict = (mood, headline, ...detail) => ({ mood, headline, detail });
  const command = (text) => el("code", {}, text);

  const trouble = troubleIn(traffic, select);
  if (trouble?.mood === "bad") return trouble;
  if (store.error) return verdict("bad", "The coordinator cannot use its store", store.error);
  if (role === "standby") {
    return verdict("busy", "This coordinator is a standby", leader ? `The leader is on ${leader.host}, and its page shows the network.` : "No coordinator leads yet.");
  }
  if (sites.length === 0) {
    return verdict("busy", "No site is enrolled yet", "Make a key on a node with ", command("fogward keygen"), ", then admit it here with ", command("fogward enrol"), ".");
  }
  if (absent.length === sites.length) {
    const advice = [`${counted(sites.length, "site")} may join. Start each with `, command("fogward node --config node.toml"), "."];
    return plan ? verdict("bad", "No site is connected", advice) : verdict("busy", "Waiting for the first site", advice);
  }
  if (privacy === "sealed" && sites.length < FEWEST_SEALED && joining.length === sites.length) {
    return verdict("busy", "Waiting for a third site", "Sealed sites share work meanwhile, but take part in no plan or sum too small to hide in.");
  }
  if (!plan) {
    const connected = `${figure(sites.length - absent.length)} of ${counted(sites.length, "site")} connected`;
    return verdict("busy", "Making the first plan", connected, solving && `; round ${figure(solving.rounds + 1)}`, ".");
  }
  const out = [...absent, ...slow];
  if (out.length > 0) {
    const how = [absent.length > 0 && "absent", slow.length > 0 && "slow"].filter(Boolean).join(" or ");
    const headline = `${figure(out.length)} of ${counted(sites.length, "site")} ${out.length === 1 ? "is" : "are"} ${how}`;
    const names = out.slice(0, MOST_NAMED).map((site, rank) => [rank > 0 && ", ", siteButton(site.id, select)]);
    const rest = out.length > MOST_NAMED && ` and ${figure(out.length - MOST_NAMED)} more`;
    const replanned = plan.node_count === inState("planned").length;
    return verdict("warn", headline, replanned ? `Plan ${plan.version} goes on without ` : "Planning again without ", names, rest, ".");
  }
  if (trouble) return trouble;
  const proof = `It is proved to be within ${gapPercent(plan.gap)} of the best possible.`;
  if (plan.status === "round_limit" || plan.status === "time_limit") {
    const limit = plan.status.replace("_", " ");
    return verdict("warn", `Plan ${plan.version} stopped short of the tolerance`, `The solve reached its ${limit}. The plan keeps every limit. ${proof}`);
  }
  if (joining.length > 0) {
    return verdict("busy", `${counted(joining.length, "site")} ${joining.length === 1 ? "is" : "are"} joining`, "The next plan will include them.");
  }
  if (!plan.in_force) {
    return verdict("busy", `Plan ${plan.version} is coming into force`, "A flow rises only once the server that takes it has room.");
  }
  const who = sites.length === 1 ? "The one site follows" : `${sites.length === 2 ? "Both" : `All ${figure(sites.length)}`} sites follow`;
  return observingIn(traffic) ?? verdict("good", `${who} plan ${plan.version}`, proof, ordersIn(traffic));
}
