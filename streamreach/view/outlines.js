// The outlines on the map. They arrive later than the rest, so each is kept with the choice that it was drawn for.

import { $, element, write } from "./elements.js";
import { drawMap, resetMap, steerMap } from "./map.js";
import { ageOf, ageText } from "./words.js";

let plant = null;
let present = null; // The latest outlines.
let kept = null; // The outline that the user chose to keep.
let earlier = new Map(); // The outlines of the forecasts that a demo offers for comparison, by label.
let choice = 0; // Counts the changes of plant, plane or step, so that an answer to an older choice is dropped.

const dims = () => [$("across").selectedIndex, $("up").selectedIndex];

function forget() {
  [present, kept, earlier] = [null, null, new Map()];
  choice += 1;
}

function redraw() {
  if (!plant || plant.states.length < 2) return;
  const compared = [...plant.earlier.map((label) => earlier.get(label)), kept].filter((outline) => outline?.rings);
  const stale = !present || ageOf(present) > present.limit;
  drawMap(plant, dims(), { sets: (plant.lo && present?.sets) || [], stale }, compared);
  write($("plane-age"), !plant.lo ? "no set is promised" : present?.k === undefined ? "being drawn" : `sets of k ${present.k} · ${ageText(ageOf(present))}`);
  write($("keep"), kept ? "Drop outline" : "Keep outline");
  document.querySelector('[data-key="earlier"]').hidden = !compared.length;
}

export function prepareMap(next) {
  plant = null;
  forget();
  resetMap();
  if (!next) return;
  // The first plane shown is the ground, or else that of the states which the regions limit.
  const places = next.states.map((_, at) => at), limited = places.filter((at) => next.limits.some(({ A }) => A.some((row) => row[at])));
  const first = next.pose ?? [...new Set([...limited, ...places, 0])];
  ["across", "up"].forEach((id, axis) => {
    $(id).replaceChildren(...next.states.map((name) => element("option", name)));
    $(id).selectedIndex = first[axis] ?? 0;
  });
  $("step").replaceChildren(element("option", "several"));
}

export function showMap(next) {
  plant = next;
  while ($("step").length <= (plant.lo?.length ?? 0)) $("step").append(element("option", $("step").length));
  redraw();
}

export async function fetchOutlines(ask) {
  if (!plant || plant.states.length < 2) return;
  const asked = choice, [x, y] = dims(), label = plant.earlier.find((name) => !earlier.has(name));
  const step = $("step").selectedIndex || (plant.earlier.length && plant.lo?.length); // A comparison shows one step.
  const query = { name: plant.name, x, y, ...(step && { step }), ...(label && { earlier: label }) };
  const answer = await ask("projection", query);
  if (!answer || asked !== choice || answer.sender !== plant.sender) return;
  if (label) earlier.set(label, { label, rings: answer.sets.at(-1)?.rings });
  else present = answer;
  redraw();
}

steerMap(redraw);
$("across").onchange = $("up").onchange = () => (forget(), resetMap(), redraw());
$("step").onchange = () => (forget(), redraw());
$("keep").onclick = () => {
  kept = kept || !present?.sets.length ? null : { label: `k ${present.k}`, rings: present.sets.at(-1).rings };
  redraw();
};
