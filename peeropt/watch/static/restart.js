// Starting the run over, with the settings that the visitor has changed.

import { act } from "./api.js";
import { byId, changed, html, replace } from "./dom.js";

const numeric = (words) => (Number.isFinite(Number(words)) ? Number(words) : words);
// By the name of each field, which is its key in a scenario: how its text is read.
const FIELDS = {
  "method.name": String,
  "method.mixing": String,
  "method.step_size": numeric,
  "stop.tolerance": numeric,
  "method.interval_ms": numeric,
  "problem.start": (words) => words.split(/[\s,]+/).filter(Boolean).map(numeric),
};

const form = byId("restart-card");
const inForce = new Map(); // By name, the text of the setting that the agents have.

export function setUpRestart(onChange) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    byId("restart-fields").disabled = true;
    if (await act(form, "POST", "restart", changes())) {
      for (const name of Object.keys(FIELDS)) inForce.set(name, form.elements[name].value);
    }
    byId("restart-fields").disabled = false;
    onChange();
  });
}

const isEdited = (name) => inForce.has(name) && form.elements[name].value !== inForce.get(name);

/** A field that is empty, or has its placeholder, gives null, which removes its key. Another
 * method would drop the keys of this one, so it is sent all that the form shows. */
function changes() {
  const isShown = (name) => name.startsWith("method.") && form.elements[name].value !== "";
  const names = Object.keys(FIELDS).filter((name) => isEdited(name) || (isEdited("method.name") && isShown(name)));
  return Object.fromEntries(names.map((name) => {
    const { value, placeholder } = form.elements[name];
    const words = value.trim();
    return [name, ["", placeholder].includes(words.toLowerCase()) ? null : FIELDS[name](words)];
  }));
}

/** Fields follow the settings of the agents, but for those that the visitor has changed. */
export function drawRestart(settings) {
  byId("restart").disabled = !settings;
  if (!settings || !changed(form, settings)) return;
  const typed = new Map(Object.keys(FIELDS).filter(isEdited).map((name) => [name, form.elements[name].value]));
  const menu = form.elements["method.name"];
  if (changed(menu, settings.methods)) replace(menu, settings.methods.map((name) => html("option", {}, name)));
  for (const name of Object.keys(FIELDS)) {
    const [section, key] = name.split(".");
    inForce.set(name, [settings[section][key] ?? []].flat().join(", "));
    const words = typed.get(name) ?? inForce.get(name);
    if (form.elements[name].value !== words) form.elements[name].value = words;
  }
  form.elements["problem.start"].parentElement.hidden = !settings.problem.start;
  form.elements["stop.tolerance"].parentElement.hidden = settings.moving;
}
