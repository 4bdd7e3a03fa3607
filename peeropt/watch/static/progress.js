// The network's error on a log scale, over the present start and, in grey, the previous one.

import { blank, byId, changed, legendItem, line, path, replace, room, setText, svg, text, tip } from "./dom.js";
import { extent, number, power, scale, ticks } from "./numbers.js";

// Each series: its field in a point, its name, and its style. Of the previous start, only the first.
const FIXED = [["residual", "residual", "hue-0"], ["disagreement", "disagreement", "hue-2 second"]];
const MOVING = [["tracking_error", "tracking error", "hue-0"], ["spread", "spread", "hue-2 second"]];
const MOST_STRETCHES = 5;
const GAP = 14; // Pixels that stand for a quiet spell.
const LEAST_DECADE = -17; // Below this is rounding, drawn with the zeros.
const LEAST_MOVING = 1e-4; // Finer than any map shows, so the plot spends no room on it.

const drawing = byId("progress");

export function drawProgress(curves, moving) {
  const { width, height } = room(drawing);
  const across = moving ? "seconds" : byId("across").value;
  if (!changed(drawing, curves, across, width, height)) return;
  setText(byId("progress-title"), moving ? "Tracking" : "Convergence");
  byId("across").parentElement.hidden = moving;
  const isTime = across === "seconds";
  const { lines, stretches } = visible(linesOf(curves, across, moving), isTime && !moving);
  replace(byId("progress-legend"), lines.map(({ name, style }) => legendItem(line(-12, 0, 12, 0, `curve ${style}`), name)));
  if (!lines.length) return blank(drawing, "Nothing has been measured yet.");
  const box = { left: 44, right: width - 12, top: 8, bottom: height - 22 };
  const { y, grid } = logAxis(lines.flatMap(({ points }) => points.map(([, value]) => value)), box);
  const weights = stretches.map((stretch) => Math.sqrt(stretch.length));
  const unit = (box.right - box.left - GAP * (stretches.length - 1)) / weights.reduce((a, b) => a + b);
  let left = box.left;
  const panels = stretches.map((stretch, k) => {
    const panel = { ...box, left, right: left + unit * weights[k] };
    left = panel.right + GAP;
    return [k > 0 && restBefore(panel), drawStretch(lines, extent(stretch), panel, y, isTime ? " s" : "")];
  });
  replace(drawing, grid, panels, line(box.left, box.bottom, box.right, box.bottom, "axis"));
}

/** Each line's `name`, `style` and `points` [across, value, settings]. A moving problem's curve
 * scrolls, so the previous one is shifted to begin where it does. */
function linesOf([current, previous], across, moving) {
  const series = moving ? MOVING : FIXED;
  const of = (curve, field, shift = 0) =>
    (curve?.points ?? []).filter((point) => point[field] !== null)
      .map((point) => [point[across] + shift, moving ? Math.max(point[field], LEAST_MOVING) : point[field], point.settings]);
  const lines = series.map(([field, name, style]) => ({ name, style, points: of(current, field) }));
  if (!previous) return lines;
  const shift = moving ? (current.points[0]?.seconds ?? 0) - previous.points[0].seconds : 0;
  const before = { style: "previous", points: of(previous, series[0][0], shift) };
  return [...lines, before];
}

/** Zero has no logarithm, so it gets a line of its own at the foot. */
function logAxis(values, { left, right, top, bottom }) {
  const isZero = (value) => value < 10 ** LEAST_DECADE;
  const [least, most] = extent(values.filter((value) => !isZero(value)).map(Math.log10));
  const step = Math.ceil((most - least + 1) / Math.max((bottom - top) / 30, 2));
  const [low, high] = [Math.floor(least / step) * step, Math.floor(most / step + 1) * step];
  const hasZero = values.some(isZero);
  const byDecade = scale([low, high], [bottom - (hasZero ? 22 : 0), top]);
  const grid = hasZero ? [text(left - 8, bottom - 5, "0", "end")] : [];
  for (let decade = low; decade <= high; decade += step) {
    const at = byDecade(decade);
    grid.push(line(left, at, right, at, "grid"), text(left - 8, at, decade ? `1e${decade}` : "1", "end"));
  }
  return { grid, y: (value) => (isZero(value) ? bottom - 5 : byDecade(Math.log10(value))) };
}

/** The `stretches` of times that are drawn, and the `lines` as far as they lie in them. Of the
 * previous start that is its first stretch, beside the present one's first. A line is named for
 * the settings at its last point that is drawn. */
function visible(all, hasRests) {
  const split = (isPrevious) => {
    const own = all.filter(({ style }) => (style === "previous") === isPrevious);
    const times = [...new Set(own.flatMap(({ points }) => points.map(([at]) => at)))].sort((a, b) => a - b);
    return hasRests && times.length ? splitAtRests(times) : [times];
  };
  const [present, [before]] = [split(false), split(true)];
  const kept = present.slice(-MOST_STRETCHES);
  const earlier = kept.length === present.length ? before : [];
  const lines = all.flatMap(({ name, style, points }) => {
    const times = new Set(style === "previous" ? earlier : kept.flat());
    const drawn = points.filter(([at]) => times.has(at));
    return drawn.length ? [{ name: name ?? `before: ${drawn.at(-1)[2]}`, style, points: drawn }] : [];
  });
  return { lines, stretches: [[...kept[0], ...earlier], ...kept.slice(1)] };
}

/** A network may work for a second and rest for an hour, so rests are cut out of the time axis. */
function splitAtRests(times) {
  const gaps = times.slice(1).map((time, k) => time - times[k]);
  const stretches = [[times[0]]];
  gaps.forEach((gap, k) => {
    const usual = gaps.slice(Math.max(k - 5, 0), k).sort((a, b) => a - b);
    if (usual.length && gap > Math.max(2, 8 * usual[usual.length >> 1])) stretches.push([]);
    stretches.at(-1).push(times[k + 1]);
  });
  return stretches;
}

function restBefore({ left, top, bottom }) {
  const band = { class: "band", x: left - GAP, y: top, width: GAP, height: bottom - top };
  return svg("rect", band, tip("A spell in which nothing was measured is left out here."));
}

function drawStretch(lines, span, { left, right, bottom }, y, unit) {
  const x = scale(span, [left + 8, right - 8]);
  const marks = ticks(span, (right - left) / 50).filter((at) => (at === 0 || x(at) > left + 14) && x(at) < right - 14);
  const middle = (span[0] + span[1]) / 2;
  const label = (at, shown = at) => text(x(at), bottom + 13, number(shown, 7) + unit, "middle");
  const drawLine = ({ name, style, points }) => {
    const inside = points.filter(([at]) => at >= span[0] && at <= span[1]);
    const dot = ([at, value]) =>
      svg("circle", { class: `dot ${style}`, cx: x(at), cy: y(value), r: 2.8 },
        tip(`${name}: ${power(value)} at ${number(at)}${unit}`));
    const d = path(inside.map(([at, value]) => [x(at), y(value)]));
    return [svg("path", { class: `curve ${style}`, d }), inside.length * 14 < right - left && inside.map(dot)];
  };
  return [
    marks.length && span[1] > span[0] ? marks.map((at) => label(at)) : label(middle, +middle.toFixed(1)),
    lines.toReversed().map(drawLine),
  ];
}
