// The charts over time: each state with its bands, each input with its wish, and the model's uncertainty.

import { chart, colour, range, runs } from "./charts.js";
import { short, timeUnit } from "./words.js";

const SERIES = ["#5aa9ff", "#43d19e", "#f2b84b", "#ff8fa3", "#b69cff", "#6fe0e8"];
const FAR = 1e300;

const band = (run) => [...run.map(([at, lo]) => [at, lo ?? -FAR]), ...run.map(([at, , hi]) => [at, hi ?? FAR]).reverse()];
const reading = (name, value) => `${name}  ${value === undefined ? "" : Number(value.toPrecision(4))}`;

// Returns the samples to show, the span in steps from now, and how the time axis is labelled.
export function timeline(plant) {
  const now = plant.history.at(-1), horizon = (plant.lo ?? plant.likely?.lo)?.length ?? 0;
  const back = Math.max(40, Math.min(4 * horizon, 120), 1.5 * horizon), [size, , name] = timeUnit(back * plant.period);
  const history = plant.history.filter((entry) => now.at - entry.at <= back);
  const axis = { xScale: plant.period ? plant.period / size : 1, zero: "now" };
  return { now, history, span: [-back, Math.max(horizon, 1)], axis, unit: plant.period ? name : "steps" };
}

export function drawInput(canvas, plant, input, last) {
  const { now, history, span, axis } = timeline(plant);
  const [applied, wished] = ["u", "wish"].map((key) => runs(history, (entry) => entry[key] && [entry.at - now.at, entry[key][input]]));
  const view = chart(canvas, span, range([...applied, ...wished].flat().map(([, value]) => value), 0.3), { ...axis, xLabels: last });
  const stairs = (run) => run.flatMap(([at, value]) => [[at, value], [at + 1, value]]);
  view.draw(wished.map(stairs), { stroke: colour("dim"), width: 1, dashed: true });
  view.draw(applied.map(stairs), { stroke: colour("input"), width: 1.3 });
  view.text(reading(plant.inputs[input], now.u?.[input]), view.left + 8, view.top + 8, colour("input"));
}

// Returns the intervals of one state that each region forbids, with the bound that is nearest to the state.
function forbidden(plant, state, x) {
  return plant.limits.flatMap(({ name, keep_out, box }) => {
    const [lo, hi] = box.map((side) => side[state]), bounds = [lo, hi].filter((value) => value !== null);
    if (!bounds.length) return [];
    // An obstacle that also bounds other states is in line with the plant now, and limited nothing before.
    const always = !keep_out || plant.states.length === 1;
    if (keep_out) return [{ name, always, from: lo ?? -FAR, to: hi ?? FAR, edge: bounds.sort((a, b) => Math.abs(a - x) - Math.abs(b - x))[0] }];
    return [lo !== null && { name, always, from: -FAR, to: lo, edge: lo }, hi !== null && { name, always, from: hi, to: FAR, edge: hi }].filter(Boolean);
  });
}

export function drawState(canvas, plant, state, last) {
  const { now, history, span, axis } = timeline(plant), wraps = plant.angles.includes(state);
  const jumps = (before, after) => wraps && Math.abs(before[1] - after[1]) > Math.PI;
  const measured = runs(history, (entry) => entry.x && [entry.at - now.at, entry.x[state]], jumps);
  const past = runs(history, ({ at, bounds }) => bounds && [at - now.at, bounds[0][state], bounds[1][state]], jumps);
  const future = (plant.lo ?? []).map((lo, j) => [j + 1, lo[state], plant.hi[j][state]]);
  const seen = [...measured.flat().map(([, value]) => value), ...future.flatMap(([, lo, hi]) => [lo, hi])];
  const [least, most] = range(seen, plant.states.length === 1 ? 4 : 1.5), zones = forbidden(plant, state, now.x?.[state]);
  const near = zones.filter(({ edge }) => least <= edge && edge <= most);
  const view = chart(canvas, span, range([...seen, ...near.map(({ edge }) => edge)], 0.22), { ...axis, xLabels: last });
  for (const { always, from, to } of zones) view.forbid([band([[always ? 2 * span[0] : 0, from, to], [2 * span[1], from, to]])]);
  view.draw(past.map(band), { fill: colour("past"), alpha: 0.4 });
  const start = now.x ? [[0, now.x[state], now.x[state]]] : [];
  if (plant.lo) view.draw([band([...start, ...future])], { fill: colour("good"), stroke: colour("good"), alpha: 0.4, width: 1 });
  if (plant.likely) view.draw(["lo", "hi"].map((side) => plant.likely[side].map((row, j) => [j + 1, row[state]])), { stroke: colour("warn"), dashed: true });
  view.draw(measured, { stroke: colour("text"), width: 1.3 });
  if (now.x) view.dot(0, now.x[state]);
  view.text(reading(plant.states[state], now.x?.[state]), view.left + 8, view.top + 8, colour("text"));
  for (const { name, always, edge, from } of new Map(near.map((zone) => [zone.name, zone])).values()) {
    view.text(name, always ? view.width * 0.5 : view.x(0) + 4, view.y(edge) + (from === edge ? -9 : 9), colour("bad"), always ? "center" : "left");
  }
  if (future.length && view.bottom > 110) {
    const [, lo, hi] = future.at(-1), digits = (value) => (Number.isFinite(value) ? Number(value.toPrecision(4)) : short(value));
    view.text(`${digits(lo)} to ${digits(hi)} at the end`, view.width - 12, view.y(lo ?? -FAR) + 12, colour("good"), "right");
  }
}

export function drawUncertainty(canvas, plant) {
  const lines = plant.states.map((_, i) => plant.trend.filter(([, all]) => all[i] > 0).map(([at, all]) => [at, Math.log10(2 * all[i])]));
  const [lo, hi] = range(lines.flat().map(([, value]) => value), 0);
  const view = chart(canvas, [0, Math.max(plant.samples, 10)], [Math.floor(lo) - 0.1, Math.floor(hi) + 1.1], { log: true, right: 74 });
  lines.forEach((line, i) => {
    view.draw([line], { stroke: SERIES[i % SERIES.length] });
    if (i < SERIES.length) view.text(plant.states[i], view.width - 66, view.top + 8 + 15 * i, SERIES[i]);
  });
}
