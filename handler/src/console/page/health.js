// What is wrong, and what the store could still stand to lose.

import { badge, banner, card, figures, h, hint, table, title } from "./dom.js";
import { counted, duration, number, size } from "./format.js";
import { live } from "./live.js";
import { conditionOf } from "./map.js";

/** The store's state in a line. */
export function verdict({ needsRecovery, segments, clusters }) {
  const ailing = clusters.map((site) => ({ ...site, ...conditionOf(site) })).filter((site) => site.tone !== "good");
  const say = (tone, text) => banner(tone, h("b", {}, text), ailing.map((site) => ` ${site.name} is ${site.word}.`));
  if (needsRecovery) return say("bad", "The store serves nothing until it is recovered.");
  if (segments.unavailable) return say("bad", "Some data cannot be read.");
  if (segments.degraded) return say("warn", "All data can be read, but some has fewer pieces than it should.");
  return ailing.length ? say("warn", "All data can be read.") : say("good", "All data is healthy.");
}

function losses({ clusters, nodes }) {
  const parts = [clusters > 0 && counted(clusters, "site"), nodes > 0 && counted(nodes, "node")];
  return parts.filter(Boolean).join(" and ") || "not even one failure";
}

function margin(leastMargin) {
  if (leastMargin === 0) return " One more lost node could make data unreadable. ";
  return leastMargin ? ` The weakest can lose ${counted(leastMargin, "more node")}. ` : " ";
}

function dataRisk({ degraded, unavailable }, { leastMargin }) {
  return [
    unavailable > 0 && banner("bad", `${counted(unavailable, "segment")} cannot be read, and will be lost unless nodes return.`),
    degraded > 0 && banner("warn", `${counted(degraded, "segment")} will survive less than intended until repaired.`, margin(leastMargin),
      h("code", {}, "strew check"), " names the objects."),
    degraded + unavailable === 0 && banner("good", "Everything stored has all of its pieces."),
  ];
}

function catalogueRisk({ survivesClusters, cannotLose }) {
  if (survivesClusters === null) return hint("What the catalogue of objects survives depends on your database.");
  return survivesClusters > 0
    ? banner("good", `The catalogue of objects survives the loss of ${counted(survivesClusters, "site")}.`)
    : banner("warn", `Losing ${cannotLose.join(" or ")} would pause the store, which needs its catalogue of objects.`);
}

const policyRow = (policy) => [
  policy.name,
  policy.code ?? "none",
  losses(policy.tolerates),
  badge(policy.met ? "good" : "warn", policy.survivesNow ? losses(policy.survivesNow) : "too few nodes are up"),
];

function nodeRow({ node, pieces, note }) {
  const isSound = node.liveness === "up" && node.standing === "trusted";
  const tone = node.liveness === "dead" || node.standing === "blocked" ? "bad" : isSound ? "good" : "warn";
  const state = [badge(tone, node.standing === "trusted" ? node.liveness : `${node.liveness}, ${node.standing}`), note && ` ${note}`];
  return [node.name, node.identity.cluster, state, `${size(node.used)} of ${size(node.capacity)}`, number(pieces)];
}

function problems({ needsRecovery, repair, policies }, { stuck, warnings }, { problem, replicas }) {
  return [
    needsRecovery, problem, repair.waiting, repair.drainBlocked, ...warnings,
    ...policies.map((policy) => policy.problem),
    ...stuck.map(({ what, why, seconds }) => `${what} has been stuck for ${duration(seconds)}: ${why}`),
    ...replicas.filter((it) => it.votes && !it.up).map((it) => `The catalogue's voter in ${it.cluster} is down.`),
  ].filter(Boolean);
}

function draw(status, vitals, catalogue) {
  const { segments, repair } = status;
  const notes = problems(status, vitals, catalogue);
  const left = vitals.repairSecondsLeft;
  return [
    verdict(status),
    figures([
      [number(segments.healthy), "healthy segments"],
      [number(segments.degraded), "degraded"],
      [number(segments.unavailable), "unreadable"],
      [number(repair.queued), left ? `to repair, in about ${duration(left)}` : "to repair"],
    ]),
    notes.length > 0 && card("Needs attention", h("ul", {}, notes.map((note) => h("li", {}, note)))),
    card("What could be lost now",
      dataRisk(segments, vitals),
      catalogueRisk(catalogue),
      table(["Policy", "Code", "Meant to survive", "A write now survives"], status.policies.map(policyRow), "There is no policy.")),
    card("Storage nodes", table(["Node", "Site", "State", ">Used", ">Pieces"], status.nodes.map(nodeRow), "None has joined.")),
  ];
}

export async function health(_parameters, signal) {
  return [title("Health"), await live(["store.status", "store.health", "catalogue.status"], draw, signal)];
}
