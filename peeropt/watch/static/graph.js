// The network: agents by status, links by health, the relay's traffic, and the sides of a partition.

import { blank, byId, changed, html, legendItem, line, replace, room, setText, svg, text, tip } from "./dom.js";
import { mark } from "./marks.js";
import { bytes, count, fit, plural, shorten } from "./numbers.js";
import { spread } from "./spread.js";

const MOST_LABELLED = 60;
const MOST_METERED = 16; // Links of the relay that show their traffic, unless an agent is chosen.
const METER = [46, 24]; // The pixels that such a label keeps from agents and other labels.
const WELL = ["running", "converged", "waiting", "partitioned"]; // Or the trouble is another agent's.
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const drawing = byId("graph");
const [sides, wires, meters, nodes, labels] = [0, 1, 2, 3, 4].map(() => svg("g"));
const elements = new Map(); // Kept between drawings, so that focus stays where it is.
const tips = new Map(); // Of each link, likewise: its traffic changes far more often than its look.
let points = new Map();
let select;

export function setUpGraph(onSelect) {
  select = onSelect;
  byId("find").addEventListener("input", ({ target }) => points.has(target.value.trim()) && select(target.value.trim()));
}

const keyOf = ({ a, b }) => JSON.stringify([a, b]);

export function drawGraph(network, picked) {
  drawShapes(network, picked);
  drawTraffic(network.links, picked);
  drawLegend(network);
  drawFinder(network.agents);
}

/** Where agents are too many to label, they are found by id. Those in trouble are suggested. */
function drawFinder(agents) {
  byId("finder").hidden = agents.length <= MOST_LABELLED;
  const troubled = agents.filter(({ status }) => !WELL.includes(status)).map(({ id, status }) => [id, status]);
  byId("find").placeholder = troubled.length ? `${troubled.length} in trouble` : "an agent's id";
  if (changed(byId("troubled"), troubled)) {
    replace(byId("troubled"), troubled.map(([value, status]) => html("option", { value }, status)));
  }
}

function drawShapes(network, picked) {
  const { width, height } = room(drawing);
  const agents = network.agents.map(({ id, at, status }) => ({ id, at, status }));
  const links = network.links.map(({ messages, bytes, ...link }) => ({ ...link, health: health(link, network.faults) }));
  if (!changed(drawing, agents, links, network.groups, picked, width, height)) return;
  if (!agents.length) return blank(drawing, "No agents yet.");
  if (!nodes.isConnected) replace(drawing, sides, wires, meters, nodes, labels);

  const radius = Math.max(agents.length > 400 ? 3 : 6, Math.min(12, 0.11 * Math.sqrt((width * height) / agents.length)));
  const labelsAll = agents.length <= MOST_LABELLED;
  if (changed(nodes, agents.map(({ id, at }) => [id, at]), width, height)) {
    const box = { left: 0, right: width, top: 0, bottom: height };
    const { x, y } = fit(agents.map((agent) => agent.at), box, 2 * radius + 6, 1.6);
    points = new Map(agents.map(({ id, at }) => [id, [x(at[0]), y(at[1])]]));
    const edge = radius + 4;
    spread([...points.values()], 2 * radius + (labelsAll ? 15 : 4), [edge, edge, width - edge, height - edge - 12]);
  }
  drawing.classList.toggle("crowded", links.length > 150);
  replace(sides, network.groups.map((group, k) => side(group, k, links, radius)));
  if (changed(wires, links, picked, [...points])) replace(wires, links.map((link) => wire(link, picked, radius)));
  drawNodes(agents, picked, radius);
  const named = agents.filter(({ id }) => labelsAll || id === picked.agent);
  replace(labels, named.map(({ id }) => label(id, radius, width, picked.agent)));
}

function drawTraffic(links, { agent }) {
  for (const link of links) {
    const { a, b, one_way, relay } = link;
    const traffic = `${count(link.messages)} messages, ${bytes(link.bytes)}`;
    setText(tips.get(keyOf(link)), `${a} ${one_way ? "→" : "–"} ${b}: ${relay ? "relay" : link.health}, ${traffic}`);
  }
  const relays = links.filter((link) => link.relay);
  const metered = relays.filter(({ a, b }) => relays.length <= MOST_METERED || [a, b].includes(agent));
  const taken = [...points.values()];
  replace(meters, metered.map(({ a, b, bytes: sent }) => {
    const [x, y] = [0, 1].map((axis) => (points.get(a)[axis] + points.get(b)[axis]) / 2);
    if (taken.some(([u, v]) => Math.abs(u - x) < METER[0] && Math.abs(v - y) < METER[1])) return null;
    taken.push([x, y]);
    return text(x, y, bytes(sent), "middle halo meter");
  }));
}

/** A link that is up is `impaired` under a fault aimed at it or at one of its ends. */
function health({ a, b, health }, faults) {
  const hits = (fault, from, to) =>
    (fault.agents ?? [from]).includes(from) && (fault.to ?? [to]).includes(to);
  const aimed = (fault) =>
    (fault.probability || ["delay", "bandwidth"].includes(fault.kind)) && (fault.agents || fault.to) &&
    !fault.starts_in_s && (hits(fault, a, b) || hits(fault, b, a));
  return health === "up" && faults.some(aimed) ? "impaired" : health;
}

function side(group, k, links, radius) {
  const members = new Set(group);
  const inner = links.filter(({ a, b }) => members.has(a) && members.has(b));
  const strokes = [...group.map((id) => [id, id]), ...inner.map(({ a, b }) => [a, b])];
  const d = strokes.map(([a, b]) => `M${points.get(a)}L${points.get(b)}`).join("");
  return svg("path", { d, class: `side hue-${(2 * k) % 6}`, "stroke-width": 4 * radius });
}

function wire({ a, b, health, one_way, relay }, picked, radius) {
  const [from, to] = [points.get(a), points.get(b)];
  const near = [a, b].includes(picked.agent);
  const emphasis = near && [a, b].includes(picked.link) ? "picked" : near ? "near" : "";
  const reach = line(...from, ...to, "reach");
  tips.set(keyOf({ a, b }), reach.appendChild(tip("")));
  reach.addEventListener("click", () => select(a, b));
  const angle = (Math.atan2(to[1] - from[1], to[0] - from[0]) * 180) / Math.PI;
  const transform = `translate(${to}) rotate(${angle}) translate(${-radius}) scale(${radius / 10})`;
  const arrow = one_way && svg("path", { class: "tip", d: "M0 0-9 4V-4z", transform });
  return [line(...from, ...to, `wire ${health} ${relay ? "relay" : ""} ${emphasis}`), arrow, reach];
}

function drawNodes(agents, picked, radius) {
  for (const [id, element] of elements) {
    if (points.has(id)) continue;
    element.remove();
    elements.delete(id);
  }
  const entry = picked.agent ?? agents[0].id; // The graph is one stop for the Tab key.
  for (const { id, status } of agents) {
    const element = elements.get(id) ?? newNode(id);
    element.setAttribute("transform", `translate(${points.get(id)})`);
    element.setAttribute("tabindex", id === entry ? 0 : -1);
    element.setAttribute("aria-pressed", id === picked.agent);
    if (!changed(element, status, radius)) continue;
    const ring = svg("circle", { class: "ring", r: radius + 3 });
    replace(element, tip(`Agent ${id}: ${status}`), ring, mark(status, radius));
  }
}

function newNode(id) {
  const element = svg("g", { class: "node", role: "button" });
  element.addEventListener("click", () => select(id));
  element.addEventListener("keydown", (event) => {
    const target = keyTarget(id, event.key);
    if (target === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    select(target);
    elements.get(target)?.focus();
  });
  elements.set(id, element);
  nodes.append(element);
  return element;
}

/** The agent that a key selects: null for none, undefined if the key is not ours. */
function keyTarget(id, key) {
  if (key === "Enter" || key === " ") return id;
  if (key === "Escape") return null;
  if (!(key in ARROWS)) return undefined;
  const [[dx, dy], [x, y]] = [ARROWS[key], points.get(id)];
  let [best, least] = [id, Infinity];
  for (const [other, [u, v]] of points) {
    const ahead = (u - x) * dx + (v - y) * dy;
    const cost = ahead + 2 * Math.abs((u - x) * dy - (v - y) * dx);
    if (ahead > 0 && cost < least) [best, least] = [other, cost];
  }
  return best;
}

function label(id, radius, width, chosen) {
  const [[x, y], name] = [points.get(id), shorten(id, 16)];
  const half = 3.4 * name.length;
  const middle = Math.max(half, Math.min(x, width - half));
  return text(middle, y + radius + (id === chosen ? 11 : 8), name, "middle halo strong");
}

function tally(values) {
  const counts = new Map();
  for (const value of values.toSorted()) counts.set(value, (counts.get(value) ?? 0) + 1);
  return [...counts];
}

function drawLegend({ agents, links, faults }) {
  const relays = links.filter((link) => link.relay);
  const relayed = bytes(relays.reduce((sum, link) => sum + link.bytes, 0));
  replace(
    byId("graph-legend"),
    tally(agents.map((agent) => agent.status)).map(([status, n]) =>
      legendItem(mark(status), `${n} ${status}`)),
    tally(links.map((link) => health(link, faults))).map(([state, n]) =>
      legendItem(line(-12, 0, 12, 0, `wire ${state}`), `${plural(n, "link")} ${state}`)),
    relays.length > 0 && legendItem(line(-12, 0, 12, 0, "wire up relay"), `relay on ${relays.length}: ${relayed}`),
  );
}
