// The live page: it asks the runtime for the plant that the address names, or for all plants, and shows the answer.

import { $, element, reconcile, show, write } from "./elements.js";
import { showFleet } from "./fleet.js";
import { fetchOutlines, prepareMap, showMap } from "./outlines.js";
import { drawInput, drawState, drawUncertainty, timeline } from "./trends.js";
import { ageOf, ageText, assumptionText, proofOf, regionText, sentence, short, verdictOf } from "./words.js";

const ALARMS = { falsified: "bad", clash: "bad", stop_broken: "bad", state_left: "bad", violated: "bad", at_risk: "bad", input_left: "warn", changed: "warn", safe: "good" };
const PATIENCE = 1500; // After so many milliseconds without an answer, the runtime counts as unreachable.
let plant = null; // The plant on screen, as last fetched.
let notice = "Waiting for the first forecast";
let reached = performance.now();

async function ask(route, query = {}) {
  const asked = performance.now(), response = await fetch(`api/${route}?${new URLSearchParams(query)}`);
  if (route !== "projection") reached = performance.now();
  return response.ok ? { ...(await response.json()), asked } : null;
}

function showCommand(stale) {
  const command = plant?.command;
  $("command").hidden = !command;
  if (!command) return;
  const [label, tone] = stale ? ["Unknown", "unknown"] : proofOf(plant), last = plant.intervention;
  write($("lasts"), label, `badge ${tone}`);
  const told = (u, i) => `${plant.inputs[i] ?? `u${i + 1}`}: ${command.wish ? `wish ${short(command.wish[i])}, ` : ""}command ${short(u)}`;
  write($("inputs"), (command.u ?? []).map(told).join(" · "));
  // An intervention can be over before it is read, so its cause stays on show.
  const earlier = last ? ` ${Math.ceil(last.ago)} s ago ${last.text}.` : "", acting = command.changed && last;
  const change = acting ? sentence(last.text) : `The wish passes unchanged.${earlier}`;
  write($("why"), `${change} ${sentence(command.reason)}`.trim(), acting || command.reason ? "" : "past");
}

// This runs on a timer, whether or not the runtime answers.
function judge() {
  const lost = performance.now() - reached > PATIENCE;
  const stale = lost ? "offline" : plant && (plant.liveness !== "live" ? plant.liveness : ageOf(plant) > plant.limit && "stale");
  for (const id of ["plant", "fleet"]) $(id).classList.toggle("stale", Boolean(stale));
  const [headline, tone, promise] = plant ? verdictOf(plant, stale) : ["OFFLINE", "unknown", ""];
  write($("verdict"), headline);
  write($("promise"), promise);
  Object.assign($("banner"), { className: tone, hidden: !plant && !lost });
  show("notice", lost ? "The runtime cannot be reached. What is shown is stale." : notice);
  show("caption", !lost && plant?.caption || null);
  show("status", plant && `model: ${plant.status}`, "badge unknown");
  show("liveness", plant && (stale || plant.liveness), `badge ${stale ? "bad" : "unknown"}`);
  showCommand(stale);
  if (!plant) return;
  write($("position"), `sample k ${plant.k} · ${ageText(ageOf(plant))}`);
  const regions = [...new Set([...plant.limits.map(({ name }) => name), ...Object.keys(plant.safety)])];
  reconcile($("safety"), regions, String, () => element("span"), (badge, name) => {
    const [text, regionTone] = regionText(plant, name, stale);
    write(badge, text, `badge ${regionTone}`);
  });
}

const identity = (shown) => shown && JSON.stringify([shown.name, shown.sender, shown.states, shown.inputs]);

// Clears all that belongs to the plant on screen, unless the next one is the same.
function turnTo(next) {
  if (identity(next) !== identity(plant)) {
    const charts = next ? [...next.states, ...next.inputs].map(() => element("div", "", "chart")) : [];
    for (const holder of charts) holder.append(element("canvas"));
    $("tubes").replaceChildren(...charts);
    $("events").replaceChildren();
    prepareMap(next);
  }
  plant = next;
  $("plant").hidden = !next;
}

function newEvent({ time, kind, text }) {
  const item = element("li", text, ALARMS[kind]);
  item.prepend(element("time", new Date(time * 1000).toLocaleTimeString()));
  return item;
}

function newAssumption() {
  const row = element("div");
  row.append(element("dt"), element("dd"));
  return row;
}

function showPlant() {
  const gone = { silent: "The plant has fallen silent.", offline: "The runtime is offline." }[plant.liveness];
  notice = gone ? `${gone} This forecast is stale.` : plant.reason ? sentence(plant.reason) : plant.overflow && `The sets overflow at step ${plant.overflow}.`;
  write($("title"), plant.name);
  write($("time-unit"), `${timeline(plant).unit} from now`);
  $("plant").classList.toggle("no-map", plant.states.length < 2);
  const keys = { limit: plant.limits.length, scan: plant.obstacles, path: plant.footprint && plant.command, likely: plant.likely, wish: plant.command };
  for (const [key, used] of Object.entries(keys)) {
    for (const entry of document.querySelectorAll(`.legend [data-key="${key}"]`)) entry.hidden = !used;
  }
  judge();
  showMap(plant);
  [...$("tubes").children].forEach(({ firstChild: canvas }, at, all) => {
    const input = at - plant.states.length, last = at === all.length - 1;
    if (input < 0) drawState(canvas, plant, at, last);
    else drawInput(canvas, plant, input, last);
  });
  drawUncertainty($("trend"), plant);
  reconcile($("assumptions"), Object.entries(plant.assumptions), ([key]) => key, newAssumption, (row, entry) => {
    assumptionText(entry).forEach((text, at) => write(row.children[at], text));
  });
  reconcile($("events"), plant.events.reverse(), ({ number }) => number, newEvent);
  $("no-events").hidden = plant.events.length > 0;
}

function nameInAddress() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1); // A stray percent sign stands for itself.
  }
}

// Returns the milliseconds until the next time.
async function refresh() {
  const name = nameInAddress();
  let next = name ? await ask("plant", { name }) : null;
  const plants = next ? [] : (await ask("plants")).plants;
  if (!name && plants.length === 1) next = await ask("plant", { name: plants[0].name });
  if (name !== nameInAddress()) return 0;
  turnTo(next);
  $("fleet").hidden = Boolean(next) || !plants.length;
  if (next) return showPlant(), 120;
  notice = showFleet(plants);
  if (name) notice = `No plant named “${name}” has sent a forecast here.${plants.length ? " These have:" : ""}`;
  judge();
  return 500;
}

async function repeat(job) {
  for (;;) {
    const pause = await job().catch((error) => (error instanceof TypeError && /fetch|load/i.test(error.message) ? undefined : reportError(error)));
    await new Promise((resolve) => setTimeout(resolve, pause ?? 1000));
  }
}

addEventListener("hashchange", () => (turnTo(null), write($("title"), ""), write($("position"), ""), (notice = null), judge()));
repeat(refresh);
repeat(() => fetchOutlines(ask).then(() => 80));
setInterval(judge, 100);
