// The live page. Whatever comes from a plant or a config is set as text, never as markup.

import { drawInput, drawPlane, drawTrend, drawTube, short } from "./charts.js";

const $ = (id) => document.getElementById(id);
const TONES = { ok: "good", live: "good", learning: "warn", waiting: "warn", silent: "bad", stale: "bad", offline: "bad", falsified: "bad" };
const ALARMS = { falsified: "bad", clash: "bad", stop_broken: "bad", state_left: "bad", input_left: "warn", at_risk: "bad", safe: "good" };
const TILES = 600;
const PATIENCE = 1500; // milliseconds without an answer, after which the runtime counts as unreachable
let shown = null; // the name of the plant on screen
let latest = null, plane = null; // as last fetched, each with when it was asked for
let reached = performance.now();

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

async function ask(route, query = {}) {
  const asked = performance.now(), response = await fetch(`api/${route}?${new URLSearchParams(query)}`);
  if (route !== "projection") reached = performance.now();
  return response.ok ? { ...(await response.json()), asked } : null;
}

// Ages run on by this browser's own clock, so that a runtime which hangs cannot hold them still.
const ageOf = (answer) => answer.age + (answer.asked ? (performance.now() - answer.asked) / 1000 : 0);
const seconds = (age) => (age > 1e8 ? "age unknown" : `${age.toFixed(age < 10 ? 1 : 0)} s old`);
const unreachable = () => performance.now() - reached > PATIENCE;

function notify(text) {
  Object.assign($("notice"), { textContent: text ?? "", hidden: !text });
}

function badge(id, word, tone) {
  Object.assign($(id), { textContent: word ?? "", className: `badge ${tone || TONES[word]}`, hidden: !word });
}

function trouble(plant) {
  if (plant.liveness !== "live") return [plant.liveness, "bad"];
  if (ageOf(plant) > plant.limit) return ["stale", "bad"];
  return plant.risks.length ? [`at risk: ${plant.risks.join(", ")}`, "bad"] : [plant.status, TONES[plant.status]];
}

function showFleet(plants) {
  const order = (plant) => ["bad", "warn", "good"].indexOf(trouble(plant)[1]);
  const chosen = plants.filter((plant) => plant.name.toLowerCase().includes($("filter").value.toLowerCase()));
  const count = (rank) => plants.filter((plant) => order(plant) === rank).length;
  $("title").textContent = plants.length ? `${plants.length} plants` : "";
  $("position").textContent = plants.length ? `${count(2)} ok · ${count(1)} learning · ${count(0)} in need of attention` : "";
  badge("status");
  badge("liveness");
  notify(!plants.length ? "Waiting for the first forecast" : chosen.length > TILES ? `The first ${TILES} are shown; filter to see others` : null);
  const tiles = $("tiles"), listed = chosen.sort((a, b) => order(a) - order(b)).slice(0, TILES);
  while (tiles.children.length > listed.length) tiles.lastChild.remove();
  listed.forEach((plant, at) => {
    // Tiles are kept, as a click is lost if its target is replaced under it.
    const tile = tiles.children[at] ?? tiles.appendChild(element("a", "")), [word, tone] = trouble(plant);
    if (!tile.children.length) tile.append(element("b", ""), element("span", ""), element("small", ""));
    Object.assign(tile, { href: `#${encodeURIComponent(plant.name)}`, className: `tile ${tone}` });
    const lines = [plant.name, word, `k ${plant.k}${plant.status === "ok" ? ` · width ${short(plant.width)}` : ""}`];
    lines.forEach((line, i) => (tile.children[i].textContent = line));
  });
}

function prepare(plant) {
  shown = plant.name;
  plane = null;
  $("tubes").replaceChildren(...[...plant.states, ...plant.inputs].map(() => element("div", "", "chart")));
  for (const holder of $("tubes").children) holder.append(element("canvas", ""));
  ["across", "up"].forEach((id, axis) => {
    $(id).replaceChildren(...plant.states.map((name) => element("option", name)));
    $(id).selectedIndex = Math.min(axis, plant.states.length - 1);
  });
}

function words(value) {
  if (Array.isArray(value)) return value.map((entry) => (entry?.step ? `step ${entry.step}` : words(entry))).join(", ");
  return typeof value === "number" && !Number.isInteger(value) ? short(value) : String(value);
}

function promise({ lasting, certified, steps }) {
  if (lasting) return ["lasts", "good"];
  const proved = certified ? "certified" : steps ? `safe for ${steps} step${steps > 1 ? "s" : ""}` : "not certified";
  return lasting === false ? [`does not last · ${proved}`, steps ? "warn" : "bad"] : [proved, certified ? "good" : steps ? "warn" : "bad"];
}

function showCommand(plant, stale) {
  const command = plant?.command;
  $("command").hidden = $("wish-key").hidden = !command;
  if (!command) return;
  badge("lasts", ...(stale ? ["unknown", "unknown"] : promise(command)));
  const told = (u, i) => `${plant.inputs[i] ?? `u${i + 1}`}: ${command.wish ? `wish ${short(command.wish[i])}, ` : ""}command ${short(u)}`;
  $("inputs").textContent = (command.u ?? []).map(told).join(" · ");
  $("why").textContent = command.reason ?? "";
}

// What a glance must tell. It runs on a timer, whether or not the runtime answers.
function judge() {
  const lost = unreachable(), plant = shown === null ? null : latest;
  const stale = lost ? "offline" : plant && (plant.liveness !== "live" ? plant.liveness : ageOf(plant) > plant.limit && "stale");
  for (const id of ["plant", "fleet"]) $(id).classList.toggle("stale", Boolean(stale));
  if (lost) notify("The runtime cannot be reached. What is shown is stale.");
  showCommand(plant, stale);
  if (!plant) return void Object.assign($("verdict"), { textContent: "OFFLINE", className: "unknown", hidden: !lost });
  const answers = Object.entries(plant.safety), risks = answers.filter(([, { safe }]) => !safe);
  // A forecast allows any input after the plan, so its risks say nothing against a guard that goes on being obeyed.
  const lasts = plant.command?.lasting, changed = plant.changed ? " · the guard changed the input" : "";
  const [text, tone] = stale ? [`${stale.toUpperCase()} · the last state is ${seconds(ageOf(plant))}`, "unknown"]
    : lasts ? [`SAFE${changed}`, "good"]
    : risks.length ? [`AT RISK · ${risks.map(([name, { step }]) => `${name} from step ${step}`).join(", ")}`, "bad"]
    : plant.status !== "ok" ? [`${plant.status.toUpperCase()} · nothing is guaranteed`, TONES[plant.status]]
    : [`${answers.length ? "SAFE" : "LIVE"}${changed}`, "good"];
  Object.assign($("verdict"), { textContent: text, className: tone, hidden: false });
  $("position").textContent = `k ${plant.k}${plant.episode === null ? "" : ` · episode ${plant.episode}`} · ${seconds(ageOf(plant))}`;
  badge("status", plant.status, stale && "unknown");
  badge("liveness", stale || plant.liveness);
  $("safety").replaceChildren(
    ...answers.map(([name, { safe, step }]) =>
      lasts && !safe && !stale
        ? element("span", `${name}: needs the guard from step ${step}`, "badge good")
        : element("span", `${name}: ${!safe ? `at risk from step ${step}` : stale ? "unknown" : "safe"}`, `badge ${!safe ? "bad" : stale ? "unknown" : "good"}`),
    ),
  );
  $("plane-age").textContent = !plane ? "being drawn" : plane.k === undefined ? "" : `k ${plane.k} · ${seconds(ageOf(plane))}`;
  $("plane").classList.toggle("stale", !plane || ageOf(plane) > plane.limit);
}

function showPlant(plant) {
  if (shown !== plant.name || $("tubes").children.length !== plant.states.length + plant.inputs.length) prepare(plant);
  const stale = { silent: "The plant has fallen silent.", offline: "The runtime is offline." }[plant.liveness];
  latest = plant;
  $("title").textContent = plant.name;
  notify(stale ? `${stale} This forecast is stale.` : plant.reason ?? (plant.overflow && `The sets overflow at step ${plant.overflow}.`));
  judge();
  [...$("tubes").children].forEach(({ firstChild }, i, all) => {
    const input = i - plant.states.length;
    (input < 0 ? drawTube : drawInput)(firstChild, plant, input < 0 ? i : input, i === all.length - 1);
  });
  drawTrend($("trend"), plant);
  $("assumptions").replaceChildren(...Object.entries(plant.assumptions).flatMap(([key, value]) => [element("dt", key), element("dd", words(value))]));
  const events = plant.events.reverse().map(({ time, kind, text }) => {
    const item = element("li", text, ALARMS[kind]);
    item.prepend(element("time", new Date(time * 1000).toLocaleTimeString()));
    return item;
  });
  $("events").replaceChildren(...(events.length ? events : [element("li", "None so far")]));
}

async function refresh() {
  let name = decodeURIComponent(location.hash.slice(1)), plant = name && (await ask("plant", { name }));
  if (!plant) {
    const { plants } = await ask("plants");
    plants.sort((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
    plant = plants.length === 1 && (await ask("plant", { name: plants[0].name }));
    if (!plant) showFleet(plants);
    $("fleet").hidden = plants.length < 2;
  }
  $("plant").hidden = !plant;
  if (!plant) return (shown = null), 500;
  $("fleet").hidden = true;
  showPlant(plant);
  return 150;
}

async function refreshPlane() {
  const [x, y] = [$("across").selectedIndex, $("up").selectedIndex], names = [$("across").value, $("up").value];
  const name = shown, drawn = name !== null && (await ask("projection", { name, x, y }));
  if (drawn && name === shown) drawPlane($("plane"), (plane = drawn), names);
  return 150;
}

async function keep(job) {
  for (;;) {
    const pause = await job().catch((error) => (error instanceof TypeError && /fetch|load/i.test(error.message) ? undefined : reportError(error)));
    await new Promise((resolve) => setTimeout(resolve, pause ?? 1000));
  }
}

keep(refresh);
keep(refreshPlane);
setInterval(judge, 100);
