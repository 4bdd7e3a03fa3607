// A map of the sensors, and of every agent's estimate of each target.

import { legendItem, line, path, svg, text, tip } from "./dom.js";
import { extent, fit, number, shorten, ticks } from "./numbers.js";

const SENSOR = "M0-4.5 4.5 3.5H-4.5z";
const SIGHT = "M-7 0a7 7 0 1 0 14 0a7 7 0 1 0-14 0M0-11v7M0 4v7M-11 0h7M4 0h7";
const RADIUS_95 = Math.sqrt(-2 * Math.log(0.05)); // In standard deviations, for two dimensions.
const ELLIPSE_POINTS = 48;
const LETTER = [7.5, 16]; // The pixels that one takes at most, across and down.
const LABEL_ROWS = [-12, 12, -28, 28, -44, 44]; // Pixels below a point, in order of preference.

const isPoint = (point) => Boolean(point?.every(Number.isFinite));

export function targets({ rows, count, axes, sensors }, { width, height }, agent, groups) {
  const box = { left: 44, right: width - 2, top: 2, bottom: height - 20 };
  const spots = [...sensors, ...rows.flatMap((row) => row.estimates)].map(([, at]) => at);
  const { x, y, xs, ys } = fit(spots.filter(isPoint), box, 20);
  const place = (point) => [x(point[0]), y(point[1])];
  const at = (point) => `translate(${place(point)})`;
  const frame = { x: box.left, y: box.top, width: box.right - box.left, height: box.bottom - box.top };
  const picked = (id) => (id === agent ? "picked" : "");
  const beyond = new Set(groups.slice(1).flat()); // The agents that a split parts from the first.
  const moving = rows.some((row) => row.optimum);

  const taken = []; // The boxes of the labels so far.
  const drawTarget = (row, k) => {
    const estimates = row.estimates.filter(([, point]) => isPoint(point));
    if (!estimates.length) return null;
    const middle = row.answer ?? row.optimum ?? centre(estimates.map(([, point]) => point));
    const distances = estimates.map(([, point]) => Math.hypot(...point.map((v, i) => v - middle[i])));
    const where = `(${middle.map((value) => number(value, 4)).join(", ")})`;
    // Agents that agree are not therefore right, so a spread too small to see is not stated.
    const farthest = extent(distances)[1];
    const detail = row.answer ? where : x(farthest) - x(0) > 1 ? `± ${number(farthest, 2)}` : "";
    const words = `${shorten(row.name, 16)}${count <= 6 && !moving ? `  ${detail}` : ""}`;
    return svg(
      "g",
      { class: `hue-${k % 6}` },
      row.answer && row.covariance &&
        svg("path", { class: "ellipse", d: `${path(ellipse(middle, row.covariance).map(place))}z` },
          tip(`Target ${row.name} is within this ellipse with 95% confidence`)),
      row.trails.map((trail) => svg("path", { class: "trail", d: path(trail.filter(isPoint).map(place)) })),
      estimates
        .toSorted(([a], [b]) => (a === agent) - (b === agent))
        .map(([id, point]) =>
          svg("circle", { class: `estimate ${beyond.has(id) ? "beyond" : ""} ${picked(id)}`, r: moving ? 5 : 4, transform: at(point) },
            tip(`Target ${row.name}, as agent ${id} has it`))),
      (row.answer ?? row.optimum) && svg("path", { class: `answer ${moving ? "tinted" : ""}`, d: SIGHT, transform: at(middle) }, tip(where)),
      label(words, place(middle), box, taken),
    );
  };

  const shown = count > rows.length ? `The first ${rows.length} of ${count}. ` : "";
  return {
    title: "Targets",
    note: shown + (axes > 2 ? "Seen from above" : "In the data's own units"),
    shapes: [
      ticks(xs, frame.width / 56).map((t) => [
        line(x(t), box.top, x(t), box.bottom, "grid"),
        x(t) < width - 16 && text(x(t), box.bottom + 12, number(t, 8), "middle"),
      ]),
      ticks(ys, frame.height / 50).map((t) => [
        line(box.left, y(t), box.right, y(t), "grid"),
        y(t) > 6 && text(box.left - 6, y(t), number(t, 8), "end"),
      ]),
      // A nested drawing clips the trails, which may begin far outside.
      svg("svg", { ...frame, viewBox: Object.values(frame).join(" ") },
        sensors.map(([id, point]) =>
          svg("path", { class: `sensor ${picked(id)}`, d: SENSOR, transform: at(point) }, tip(`Sensor ${id}`))),
        rows.map(drawTarget)),
    ],
    legend: [
      legendItem(svg("path", { class: "sensor", d: SENSOR, transform: "scale(1.5)" }), "sensor"),
      legendItem(svg("circle", { class: "estimate hue-0", r: 6 }), "an agent's estimate"),
      beyond.size && legendItem(svg("circle", { class: "estimate beyond hue-0", r: 6 }), "one beyond the split"),
      legendItem(line(-10, 4, 10, -4, "trail hue-0"), "its path"),
      rows.some((row) => row.answer ?? row.optimum) &&
        legendItem(svg("path", { class: "answer", d: SIGHT }), moving ? "pooled optimum" : "answer"),
      rows.some((row) => row.covariance) &&
        legendItem(svg("ellipse", { class: "ellipse hue-0", rx: 10, ry: 6 }), "95% error ellipse"),
    ].filter(Boolean),
  };
}

/** The words beside a point, in the nearest place within the box that no other label has `taken`.
 * Where there is none, the point's tooltip must do. */
function label(words, [u, v], box, taken) {
  const width = LETTER[0] * [...words].length;
  const places = LABEL_ROWS.flatMap((dy) => [13, -13 - width].map((dx) => ({ x: u + dx, y: v + dy, width })));
  const isInside = ({ x, y }) => x >= box.left && x + width <= box.right && y > box.top + 6 && y < box.bottom - 6;
  const isClear = ({ x, y }) =>
    taken.every((other) => Math.abs(y - other.y) >= LETTER[1] || x > other.x + other.width || other.x > x + width);
  const free = places.find((one) => isInside(one) && isClear(one));
  if (!free) return null;
  taken.push(free);
  const isLeft = free.x < u;
  return text(free.x + isLeft * width, free.y, words, `halo strong tag ${isLeft ? "end" : ""}`);
}

// A circle, stretched by the covariance's Cholesky factor.
function ellipse([x, y], [[xx, xy], [, yy]]) {
  const a = Math.sqrt(xx);
  const b = a ? xy / a : 0;
  const c = Math.sqrt(Math.max(yy - b * b, 0));
  return Array.from({ length: ELLIPSE_POINTS }, (_, k) => {
    const angle = (2 * Math.PI * k) / ELLIPSE_POINTS;
    const [u, v] = [RADIUS_95 * Math.cos(angle), RADIUS_95 * Math.sin(angle)];
    return [x + a * u, y + b * u + c * v];
  });
}

function centre(points) {
  return points[0].map((_, axis) => points.reduce((sum, p) => sum + p[axis], 0) / points.length);
}
