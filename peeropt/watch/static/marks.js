// A shape for each status, so that none is told by colour alone. Each fits a radius of about 10.

import { svg } from "./dom.js";

const CIRCLE = "M-9.5 0a9.5 9.5 0 1 0 19 0a9.5 9.5 0 1 0-19 0";
const SQUARE = "M-9-6q0-3 3-3H6q3 0 3 3V6q0 3-3 3H-6q-3 0-3-3z";
const DIAMOND = "M0-12 12 0 0 12-12 0z";
const TRIANGLE = "M0-11 12 9H-12z";
const CROSS = "M-3.5-3.5 3.5 3.5M3.5-3.5-3.5 3.5";

const MARKS = {
  converged: [CIRCLE, "M-4.2.3-1.2 3.3 4.2-3"],
  running: [CIRCLE, "M-1.5-3.5 2.5 0-1.5 3.5", "hollow"],
  starting: [CIRCLE, "", "hollow dashed"],
  waiting: [CIRCLE, "M0-4.5V0L3 2.5", "hollow"],
  partitioned: [DIAMOND, "M2-4-2 4"],
  stopped: [SQUARE, "M-4 0H4"],
  diverged: [TRIANGLE, "M0-3V1.5M0 5.5v.1"],
  stalled: [TRIANGLE, "M0-2V3L3 5"],
  paused: [SQUARE, "M-2.5-3.5v7M2.5-3.5v7"],
  crashed: [SQUARE, CROSS],
  left: [CIRCLE, "M-4 0H4", "hollow"],
  unreachable: [CIRCLE, CROSS, "hollow dashed"],
};

export function mark(status, radius = 10) {
  const [body, sign, style = ""] = MARKS[status === "connecting" ? "starting" : status] ?? MARKS.unreachable;
  return svg(
    "g",
    { class: `mark is-${status} ${style}`, transform: `scale(${radius / 10})` },
    svg("path", { class: "body", d: body }),
    svg("path", { class: "sign", d: sign }),
  );
}
