// A power grid's areas, shaded by price, with the power that flows between them.

import { legendItem, line, svg, text, tip } from "./dom.js";
import { extent, fit, number, plural, scale, shorten } from "./numbers.js";

const ARROW = "M6 0-5 5.5V-5.5z";
const AT_RATING = 0.999;

const middle = ({ lowest_price: low, highest_price: high }) =>
  Number.isFinite(low) ? (low + high) / 2 : NaN;

function prices({ lowest_price: low, highest_price: high }, digits) {
  const [from, to] = [number(low, digits), number(high, digits)];
  return from === to ? from : `${from} to ${to}`;
}

function describe(area) {
  if ("not_served_mw" in area) return `out of the run; ${number(area.not_served_mw)} MW not served`;
  if (!area.agent) return "no word";
  const [load, generation] = [area.load_mw, area.generation_mw].map((mw) => number(mw, 5));
  return `load ${load} MW, generation ${generation} MW, prices ${prices(area, 4)} $/MWh`;
}

export function grid({ areas, ties, opened }, { width, height }, agent) {
  const spacing = Math.sqrt((width * height) / areas.length);
  const radius = Math.max(4, Math.min(24, spacing / 6));
  const isRoomy = spacing > 85;
  const box = { left: 20, right: width - 20, top: 0, bottom: height - 14 };
  const { x, y } = fit(areas.map((area) => area.at), box, radius + 6, 3);
  const places = new Map(areas.map(({ area, at }) => [area, [x(at[0]), y(at[1])]]));
  const range = extent(areas.map(middle));
  const differ = number(range[0], 3) !== number(range[1], 3);
  const shade = differ ? scale(range, [0.1, 0.9]) : () => 0.4;
  const most = extent(ties.map((tie) => Math.abs(tie.mw)))[1] || 1;

  const drawTie = (tie) => {
    const [from, to] = tie.mw < 0 ? [tie.to, tie.from] : [tie.from, tie.to];
    const [[x1, y1], [x2, y2]] = [places.get(from), places.get(to)];
    const [u, v, turn] = [(x1 + x2) / 2, (y1 + y2) / 2, Math.atan2(y2 - y1, x2 - x1)];
    const [mw, isUpright] = [Math.abs(tie.mw), Math.abs(Math.sin(turn)) > 0.7];
    const thickness = 1 + (isRoomy ? 4 : 2) * (mw / most);
    const fullest = tie.loading ? `, at up to ${number(100 * tie.loading, 3)}% of a rating` : "";
    const pose = `translate(${u},${v}) rotate(${(turn * 180) / Math.PI}) scale(${0.6 + thickness / 6})`;
    return svg(
      "g",
      { class: `tie ${tie.loading >= AT_RATING ? "full" : ""}` },
      tip(`${number(mw)} MW from area ${from} to area ${to} on ${plural(tie.lines, "line")}${fullest}`),
      svg("line", { x1, y1, x2, y2, "stroke-width": thickness }),
      svg("path", { d: ARROW, transform: pose }),
      isRoomy && Math.hypot(x2 - x1, y2 - y1) > 4.4 * radius &&
        text(u + (isUpright ? 11 : 0), v - (isUpright ? 0 : 14), `${Math.round(mw)} MW`,
          `halo ${isUpright ? "" : "middle"}`),
    );
  };
  const drawOpened = ([a, b]) => line(...places.get(a), ...places.get(b), "wire down");
  const drawArea = (area) => {
    const [[cx, cy], price] = [places.get(area.area), middle(area)];
    const opacity = Number.isFinite(price) ? shade(price) : 0;
    const look = `area ${area.agent ? "" : "absent"} ${area.agent && area.agent === agent ? "picked" : ""}`;
    const caption = "not_served_mw" in area ? "not served" : opacity ? prices(area, 3) : "";
    return svg(
      "g",
      {},
      tip(`Area ${area.area}: ${describe(area)}`),
      svg("circle", { class: look, cx, cy, r: radius }),
      svg("circle", { class: "cell", cx, cy, r: radius, "fill-opacity": opacity }),
      radius > 7 &&
        text(cx, cy, shorten(area.area, Math.max(2, Math.floor(radius / 3.4))),
          `middle heavy ${opacity > 0.62 ? "on-cell" : "strong"}`),
      isRoomy && text(cx, cy + radius + 10, caption, "middle halo strong"),
    );
  };
  const key = (price) =>
    legendItem(svg("circle", { class: "cell", r: 9, "fill-opacity": shade(price) }),
      `${number(price, 3)} $/MWh`);
  return {
    title: "Prices and tie-line flows",
    note: isRoomy ? "Prices in $/MWh" : "Point at an area or a tie for its figures",
    shapes: [opened.map(drawOpened), ties.map(drawTie), areas.map(drawArea)],
    legend: [
      areas.some((area) => Number.isFinite(middle(area))) ? (differ ? range : range.slice(1)).map(key) : [],
      legendItem(svg("g", { class: "tie full" }, line(-10, 0, 10, 0, "")), "at a rating"),
      opened.length > 0 && legendItem(line(-10, 0, 10, 0, "wire down"), "opened"),
    ],
  };
}
