// The picture that suits the problem. Each kind returns its `title`, `note`, `legend` and
// `shapes`, and a `height` if it needs more than it was offered.

import { coefficients } from "./coefficients.js";
import { blank, byId, changed, replace, room, setText } from "./dom.js";
import { grid } from "./grid.js";
import { powers } from "./powers.js";
import { targets } from "./targets.js";

const KINDS = { coefficients, grid, power: powers, targets };
const drawing = byId("picture");

export function drawPicture(picture, agent, groups) {
  const size = room(drawing);
  if (!changed(drawing, picture, agent, groups, size)) return;
  const drawn = picture ? KINDS[picture.type](picture, size, agent, groups) : { title: "Estimates" };
  setText(byId("picture-title"), drawn.title);
  setText(byId("picture-note"), drawn.note ?? "");
  replace(byId("picture-legend"), drawn.legend);
  drawing.style.height = drawn.height > size.height ? `${drawn.height}px` : "";
  if (picture) replace(drawing, drawn.shapes);
  else blank(drawing, "No agent has an estimate yet.");
}
