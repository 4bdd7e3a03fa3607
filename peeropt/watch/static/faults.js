// Adding faults, ending them, and the list of those in force.

import { act } from "./api.js";
import { byId, changed, html, replace, setText } from "./dom.js";
import { listing, number, plural } from "./numbers.js";

const ON_MESSAGES = { loss: "Loss", duplicate: "Duplicates", reorder: "Reordering", corrupt: "Corruption" };
const ON_AGENTS = { pause: "Paused", crash: "Crashed", leave: "Left" };

let picked = { agent: null, link: null };
let refresh;

export function setUpFaults(onSelect, onChange) {
  refresh = onChange;
  const chosen = (id) => byId(id).value || null;
  byId("pick-agent").addEventListener("change", () => onSelect(chosen("pick-agent")));
  byId("pick-link").addEventListener("change", () => onSelect(picked.agent, chosen("pick-link")));
  const amount = (id, fault) => byId(id).reportValidity() && add(fault(byId(id).valueAsNumber));
  const actions = {
    split: () => send("POST", duration() ? `split?duration_s=${duration()}` : "split"),
    heal: () => send("DELETE", "faults"),
    cut: () => add({ kind: "loss", probability: 1, ...scope() }),
    pause: () => add({ kind: "pause", agents: [picked.agent] }),
    crash: () => add({ kind: "crash", agents: [picked.agent] }),
    loss: () => amount("percent", (value) => ({ kind: "loss", probability: value / 100, ...scope() })),
    delay: () => amount("ms", (ms) => ({ kind: "delay", ms, ...scope() })),
    churn: () => byId("down").reportValidity() && amount("share", (value) => ({
      kind: "churn", share: value / 100, down_s: byId("down").valueAsNumber, agents: picked.agent && [picked.agent],
    })),
  };
  for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
}

/** Whose messages a fault acts on: both ways along one link, all of one agent's, or everyone's. */
function scope() {
  const ends = [picked.agent, picked.link];
  if (picked.link !== null) return { agents: ends, to: ends };
  return picked.agent === null ? {} : { agents: [picked.agent] };
}

const duration = () => Number(byId("duration").value) || null;

function add(fault) {
  send("POST", "faults", { ...fault, duration_s: duration() });
}

async function send(method, route, body) {
  const notice = byId("faults-notice");
  notice.hidden = true;
  const reply = await act(byId("faults-card"), method, route, body);
  if (reply?.status === 200) { // It reached only some agents.
    setText(notice, (await reply.json()).notice);
    notice.hidden = false;
  }
  refresh();
}

export function drawFaults(network, now) {
  picked = now;
  const off = network.faults_off;
  const where = network.faults_on ? `at ${listing(off)}` : "in this network";
  setText(byId("faults-off"), `Faults are off ${where}. Start agents with --allow-faults to use them.`);
  byId("faults-off").hidden = !off.length;
  byId("fault-controls").disabled = byId("duration").disabled = !network.faults_on;
  byId("whole-controls").disabled = !network.faults_on;

  const others = network.links.flatMap(({ a, b }) => (a === now.agent ? [b] : b === now.agent ? [a] : []));
  offer(byId("pick-agent"), "all", network.agents.map((agent) => agent.id), now.agent, "");
  offer(byId("pick-link"), "all", others, now.link, "to ");
  enable("pick-link", now.agent !== null, "Choose an agent first");
  enable("pause", now.agent !== null, "Choose an agent first");
  enable("crash", now.agent !== null, "Choose an agent first");
  enable("cut", now.link !== null, "Choose a link first");
  drawList(network.faults);
}

function enable(id, enabled, why) {
  Object.assign(byId(id), { disabled: !enabled, title: enabled ? "" : why });
}

function offer(menu, all, ids, chosen, prefix) {
  if (changed(menu, ids)) {
    const options = ids.map((id) => html("option", { value: id }, prefix + id));
    replace(menu, html("option", { value: "" }, all), options);
  }
  if (menu.value !== (chosen ?? "")) menu.value = chosen ?? "";
}

function drawList(faults) {
  const list = byId("faults");
  if (changed(list, faults.map((fault) => [fault.key, fault.agents]))) {
    const hadFocus = list.contains(document.activeElement);
    replace(list, faults.map(entry));
    if (hadFocus) (list.querySelector("button") ?? byId("heal")).focus();
  }
  faults.forEach(({ starts_in_s: wait, ends_in_s: left }, k) => {
    const timing = wait ? `starts in ${Math.ceil(wait)} s` : left ? `${Math.ceil(left)} s left` : "";
    setText(list.children[k].querySelector(".note"), timing);
  });
}

function entry(fault) {
  const words = describe(fault);
  const end = html("button", { "aria-label": `End: ${words}` }, "End");
  end.addEventListener("click", () => send("DELETE", `faults?key=${fault.key}`));
  return html("li", {}, html("span", {}, words), html("span", { class: "note" }), end);
}

function describe({ kind, agents, to, probability, ms, jitter_ms, factor, groups, kbit_s, share, down_s }) {
  const name = (ids) => (ids ? `${ids.length > 1 ? "agents" : "agent"} ${listing(ids)}` : "all agents");
  if (kind === "partition") {
    const sides = groups.map((group) => (group.length > 5 ? plural(group.length, "agent") : name(group)));
    const split = `Split: ${[...sides, ...(sides.length > 1 ? [] : ["the rest"])].join(" | ")}`;
    return agents ? `${split}, at ${name(agents)} only` : split;
  }
  if (kind === "slow") return `Slowed ${number(factor)} times: ${name(agents)}`;
  if (kind === "churn") return `Down ${number(100 * share)}% of the time, ${number(down_s)} s each: ${name(agents)}`;
  if (kind in ON_AGENTS) return `${ON_AGENTS[kind]}: ${name(agents)}`;
  const isLink = agents?.length === 2 && to?.length === 2 && agents.every((id) => to.includes(id));
  const link = isLink && `link ${agents.join(" – ")}`;
  if (link && kind === "loss" && probability === 1) return `Cut: ${link}`;
  const what = {
    delay: `Delay of ${number(ms)}${jitter_ms ? ` ± ${number(jitter_ms)}` : ""} ms`,
    bandwidth: `Bandwidth of ${number(kbit_s)} kbit/s`,
  }[kind] ?? `${ON_MESSAGES[kind]} of ${number(100 * probability)}%`;
  const others = agents?.length === 1 && to?.length > 1 ? to.filter((id) => id !== agents[0]) : to;
  const way = `from ${name(agents)}${others ? ` to ${name(others)}` : ""}`;
  return `${what}: ${link || (agents || to ? way : "every link")}`;
}
