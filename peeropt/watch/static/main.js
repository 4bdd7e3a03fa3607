// Asks for the network while the page is visible, and keeps what the visitor has chosen.

import { download, hasToken, read, Refusal, setToken, takeTokenFromAddress } from "./api.js";
import { byId, changed, html, replace, setText, terms } from "./dom.js";
import { drawFaults, setUpFaults } from "./faults.js";
import { drawGraph, setUpGraph } from "./graph.js";
import { drawInspector } from "./inspector.js";
import { mark } from "./marks.js";
import { bytes, count, number, plural, power } from "./numbers.js";
import { drawPicture } from "./picture.js";
import { drawProgress } from "./progress.js";
import { drawRestart, setUpRestart } from "./restart.js";

const RETRY_MS = 2000;
const AT_WORK_MS = 100; // The least time between two requests. The server may ask for more.
const AT_REST_MS = 1000;
const LATE_S = 8; // A snapshot that is older is said to be so.

let network = null;
let picked = { agent: null, link: null };
let wake = () => {}; // Ends the wait before the next request.
let isOutdated = false; // Something has changed since the request that is under way was made.
const asking = new Set(); // The agents whose state is being fetched.

function refresh() {
  isOutdated = true;
  wake();
}

function select(agent, link = null) {
  if (agent !== picked.agent) drawInspector(agent, undefined);
  picked = { agent, link };
  draw();
  inspect();
}

async function inspect() {
  const { agent } = picked;
  if (agent === null || asking.has(agent)) return;
  asking.add(agent);
  const state = await read(`agent?id=${encodeURIComponent(agent)}`).catch(() => null);
  asking.delete(agent);
  // The network's view of an agent knows a dead neighbor from a split, and its own does not.
  const isWaiting = state?.status === "partitioned" && !network.groups.length;
  if (agent === picked.agent) drawInspector(agent, isWaiting ? { ...state, status: "waiting" } : state);
}

function drawStatus(status, message) {
  setText(byId("status"), status);
  // A message has its commands between backticks.
  const parts = message.split("`").map((words, k) => (k % 2 ? html("code", {}, words) : words));
  if (changed(byId("message"), message)) replace(byId("message"), parts);
  byId("headline").className = `is-${status}`;
  replace(byId("status-mark"), mark(status));
  document.title = `${status} · peeropt`;
}

function drawFacts({ facts, agents, settings }) {
  const solver = facts.solved_by && facts.solved_by !== facts.method ? ` (${facts.solved_by})` : "";
  const method = facts.method && `${facts.method}${solver}, ${facts.mixing ?? facts.schedule}`;
  const errors = settings?.moving
    ? [["Tracking error", facts.tracking_error?.toFixed(3) ?? "–"], ["Spread", facts.spread?.toFixed(3) ?? "–"]]
    : [["Residual", power(facts.residual)], ["Disagreement", power(facts.disagreement)]];
  const about = [facts.kind, agents.length && plural(agents.length, "agent"), method];
  setText(byId("about"), about.filter(Boolean).join("  ·  "));
  replace(byId("figures"), terms([
    ...errors,
    ["Objective", number(facts.objective, settings?.moving ? 3 : 7)],
    ["Updates", count(facts.updates)],
    ["Messages", count(facts.messages_sent)],
    ["Data sent", bytes(facts.bytes_sent)],
  ]));
}

function draw() {
  if (!network || byId("board").hidden) return;
  drawFacts(network);
  drawFaults(network, picked);
  drawRestart(network.settings);
  drawGraph(network, picked);
  drawPicture(network.picture, picked.agent, network.groups);
  drawProgress(network.curves, Boolean(network.settings?.moving));
}

function askForToken(asks) {
  byId("login").hidden = !asks;
  byId("board").hidden = byId("exports").hidden = asks;
  if (!asks) return;
  setText(byId("login-error"), hasToken() ? "That is not this network's token." : "");
  byId("token").focus();
}

/** Look once, and return the milliseconds until the next look; null to wait for the visitor. */
async function look() {
  try {
    network = await read("network");
  } catch (error) {
    askForToken(error.status === 401);
    if (error.status === 401) return null;
    const cause = error instanceof Refusal ? error.message : "The page's server does not answer.";
    drawStatus("disconnected", `${cause} Trying again.`);
    byId("board").classList.add("stale");
    return RETRY_MS;
  }
  askForToken(false);
  byId("board").classList.remove("stale");
  const isLate = network.age_s > LATE_S && network.agents.length > 0;
  const delay = isLate ? `As of ${Math.round(network.age_s)} s ago; the agents are slow to answer.` : "";
  setText(byId("delay-notice"), delay);
  drawStatus(network.status, network.message);
  const isGone = picked.agent !== null && !network.agents.some(({ id }) => id === picked.agent);
  select(...(isGone ? [null] : [picked.agent, picked.link]));
  const isAtWork = network.status === "running" || network.settings?.moving;
  return Math.max(1000 * network.again_in_s, isAtWork ? AT_WORK_MS : AT_REST_MS);
}

async function watch() {
  for (;;) {
    isOutdated = false;
    const wait = document.hidden ? null : await look().catch((error) => {
      reportError(error); // One snapshot that cannot be drawn must not end the watch.
      return RETRY_MS;
    });
    if (isOutdated) continue;
    let timer;
    await new Promise((resolve) => {
      wake = resolve;
      if (wait !== null) timer = setTimeout(resolve, wait);
    });
    clearTimeout(timer);
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
  byId("token").value = "";
  refresh();
});
byId("across").addEventListener("change", draw);
byId("export-result").addEventListener("click", () => download(byId("exports"), "result", "result.json"));
byId("export-history").addEventListener("click", () => download(byId("exports"), "history", "history.csv"));
byId("export-iterates").addEventListener("click", () =>
  download(byId("agent-card"), `iterates?id=${encodeURIComponent(picked.agent)}`, "iterates.json"));
addEventListener("hashchange", () => {
  takeTokenFromAddress();
  refresh();
});
document.addEventListener("visibilitychange", refresh);
const sizes = new ResizeObserver(() => requestAnimationFrame(draw));
for (const canvas of document.querySelectorAll(".canvas")) sizes.observe(canvas);

takeTokenFromAddress();
setUpGraph(select);
setUpFaults(select, refresh);
setUpRestart(refresh);
drawInspector(null, undefined);
watch();
