// Canvas drawing for the live page.

const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const SERIES = ["#5aa9ff", "#43d19e", "#f2b84b", "#ff8fa3", "#b69cff", "#6fe0e8"];

export const short = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(3))) : "unbounded");

function range(values, margin) {
  let lo = Infinity, hi = -Infinity;
  for (const value of values) {
    if (Number.isFinite(value)) [lo, hi] = [Math.min(lo, value), Math.max(hi, value)];
  }
  if (lo > hi) return [0, 1];
  const pad = (hi - lo) * margin || (hi > lo ? 0 : Math.abs(lo) * 1e-3 || 1);
  return [lo - pad, hi + pad];
}

// Round values about `count` to the range, and at least two, as one gives no scale.
export function ticks([lo, hi], count, least = 0) {
  const rough = (hi - lo) / Math.max(count, 1.5), unit = 10 ** Math.floor(Math.log10(rough));
  const within = (step) => Math.floor(hi / step) - Math.ceil(lo / step) + 1;
  const steps = [10, 5, 2, 1, 0.5, 0.2].map((m) => Math.max(least, m * unit)).filter((step) => within(step) >= 2);
  const step = steps.findLast((own) => own >= rough * 0.8) ?? steps[0] ?? unit;
  const first = Math.ceil(lo / step), length = Math.min(within(step), 30);
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

// Clears a canvas, draws its grid and clips to it. Returns the context and helpers in data coordinates.
function chart(canvas, xs, ys, { xLabels = true, log = false, right = 10 } = {}) {
  const { clientWidth: width, clientHeight: height } = canvas, ratio = devicePixelRatio;
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d"), left = 58, top = 6, bottom = height - (xLabels ? 20 : 6);
  const x = (value) => left + ((value - xs[0]) / (xs[1] - xs[0])) * (width - right - left);
  const y = (value) => Math.max(-1e5, Math.min(1e5, bottom - ((value - ys[0]) / (ys[1] - ys[0])) * (bottom - top)));
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: colour("dim"), strokeStyle: colour("line"), lineJoin: "round" });
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  const label = (value) => (value && (Math.abs(value) >= 1e6 || Math.abs(value) < 1e-3) ? value.toExponential() : String(value));
  const levels = ticks(ys, (bottom - top) / 36, log ? 1 : 0), crowded = levels.length > 2 && y(levels[0]) - y(levels[1]) < 14;
  for (const value of levels.filter((_, i) => !crowded || i % 2 === 0)) {
    pen.strokeRect(left, y(value), width - right - left, 0);
    pen.fillText(log ? `1e${value}` : label(value), left - 7, y(value), left - 8);
  }
  pen.textAlign = "center";
  for (const value of ticks(xs, width / 110)) {
    pen.strokeRect(x(value), top, 0, bottom - top);
    if (xLabels) pen.fillText(label(value), x(value), bottom + 12);
  }
  pen.beginPath();
  pen.rect(left, top, width - left, bottom - top);
  pen.clip();
  const draw = (rings, { fill, stroke, alpha = 1, width: lineWidth = 1.5, dashed = false, closed = Boolean(fill) }) => {
    pen.beginPath();
    for (const ring of rings) {
      ring.forEach(([a, b], i) => pen[i ? "lineTo" : "moveTo"](x(a), y(b)));
      if (closed) pen.closePath();
    }
    Object.assign(pen, { globalAlpha: alpha, fillStyle: fill, strokeStyle: stroke, lineWidth });
    if (fill) pen.fill("evenodd");
    pen.globalAlpha = 1;
    pen.setLineDash(dashed ? [5, 4] : []);
    if (stroke) pen.stroke();
  };
  // A label moves sideways until it is inside the chart and clear of the earlier ones. Without room it is left out.
  const labels = [];
  const text = (words, a, b, fillStyle, align = "left") => {
    Object.assign(pen, { fillStyle, textAlign: "left", font: "600 13px system-ui, sans-serif" });
    const size = pen.measureText(words).width, row = Math.max(top + 7, Math.min(b, bottom - 7));
    const inside = (start) => Math.max(left + 2, Math.min(start, width - size - 2));
    const wanted = a - size * { left: 0, center: 0.5, right: 1 }[align], beside = labels.filter((own) => Math.abs(own.row - row) < 14);
    const [start] = [wanted, ...beside.flatMap((own) => [own.end + 10, own.start - size - 10])]
      .map(inside)
      .filter((at) => beside.every((own) => at > own.end + 5 || at + size < own.start - 5))
      .sort((p, q) => Math.abs(p - wanted) - Math.abs(q - wanted));
    if (start === undefined) return;
    labels.push({ start, end: start + size, row });
    pen.fillStyle = colour("panel"); // a line that showed between the words would read as a minus
    pen.fillRect(start - 3, row - 6, size + 6, 12);
    pen.fillStyle = fillStyle;
    pen.fillText(words, start, row);
  };
  const dot = (a, b) => {
    pen.beginPath();
    pen.arc(x(a), y(b), 3.5, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: colour("text") }).fill();
  };
  return { draw, text, dot, x, y, left, top, bottom, width };
}

// Splits the history where the stream breaks or `pick` has nothing.
function runs(history, pick) {
  const found = [[]];
  for (const entry of history) {
    const point = pick(entry);
    if (!entry.joined || !point) found.push([]);
    if (point) found.at(-1).push(point);
  }
  return found.filter((run) => run.length);
}

const band = (run) => [...run.map(([at, lo]) => [at, lo ?? -1e300]), ...run.map(([at, , hi]) => [at, hi ?? 1e300]).reverse()];

function timeline(plant) {
  const now = plant.history.at(-1), horizon = (plant.lo ?? plant.likely?.lo)?.length ?? 0;
  const history = plant.history.filter((entry) => now.at - entry.at <= Math.max(40, 8 * horizon));
  return { now, history, span: [Math.min(history[0].at - now.at, -1), Math.max(horizon, 1)] };
}

export function drawInput(canvas, plant, input, last) {
  const { now, history, span } = timeline(plant), held = runs(history, (e) => e.u && [e.at - now.at, e.u[input]]);
  const wished = runs(history, (e) => e.wish && [e.at - now.at, e.wish[input]]);
  const view = chart(canvas, span, range([...held, ...wished].flat().map(([, value]) => value), 0.3), { xLabels: last });
  const stairs = (run) => run.flatMap(([at, value]) => [[at, value], [at + 1, value]]);
  view.draw(wished.map(stairs), { stroke: colour("dim"), width: 1, dashed: true });
  view.draw(held.map(stairs), { stroke: SERIES[4], width: 1.3 });
  view.text(`${plant.inputs[input]}  ${now.u ? Number(now.u[input].toPrecision(5)) : ""}`, view.left + 8, view.top + 10, SERIES[4]);
}

export function drawTube(canvas, plant, state, last) {
  const { now, history, span } = timeline(plant);
  const measured = runs(history, (e) => e.x && [e.at - now.at, e.x[state]]);
  const past = runs(history, (e) => e.bounds && [e.at - now.at, e.bounds[0][state], e.bounds[1][state]]);
  const future = (plant.lo ?? []).map((lo, j) => [j + 1, lo[state], plant.hi[j][state]]);
  const seen = [...measured.flat().map(([, value]) => value), ...future.flatMap(([, lo, hi]) => [lo, hi])];
  const limits = plant.limits.flatMap(({ name, box, keep_out }) => box.map((side) => [name, side[state], keep_out])).filter(([, value]) => value !== null);
  const [least, most] = range(seen, 1.5), near = limits.filter(([, value]) => least <= value && value <= most);
  const view = chart(canvas, span, range([...seen, ...near.map(([, value]) => value)], 0.22), { xLabels: last });
  // An obstacle is in line with the plant now, and limited nothing before.
  for (const [, value, obstacle] of near) view.draw([[[obstacle ? 0 : span[0], value], [span[1], value]]], { stroke: colour("bad") });
  view.draw(past.map(band), { fill: colour("past"), alpha: 0.45 });
  if (now.x) future.unshift([0, now.x[state], now.x[state]]);
  if (plant.lo) view.draw([band(future)], { fill: colour("good"), stroke: colour("good"), alpha: 0.4, width: 1 });
  if (plant.likely) view.draw(["lo", "hi"].map((side) => plant.likely[side].map((row, j) => [j + 1, row[state]])), { stroke: colour("warn"), dashed: true });
  view.draw(measured, { stroke: colour("text"), width: 1.3 });
  if (now.x) view.dot(0, now.x[state]);
  view.text(`${plant.states[state]}  ${now.x ? Number(now.x[state].toPrecision(5)) : ""}`, view.left + 8, view.top + 10, colour("text"));
  // A region with a limit on each side is named once.
  for (const [name, value, obstacle] of new Map(near.map((limit) => [limit[0], limit])).values()) {
    const height = view.y(value) + (view.y(value) < view.top + 16 ? 9 : -8);
    view.text(name, obstacle ? view.x(0) : view.width * 0.3, height, colour("bad"), obstacle ? "left" : "center");
  }
}

// The part of a polygon in which a x + b y <= c.
function clip(polygon, [a, b, c]) {
  return polygon.flatMap((p, i) => {
    const q = polygon[(i + 1) % polygon.length], [s, t] = [p, q].map(([x, y]) => a * x + b * y - c);
    const crossing = s * t < 0 ? [p.map((value, axis) => value + ((q[axis] - value) * s) / (s - t))] : [];
    return s <= 0 ? [p, ...crossing] : crossing;
  });
}

export function drawPlane(canvas, { sets, regions, x }, names) {
  const points = [...sets.flatMap((set) => set.rings.flat()), ...(x ? [x] : [])];
  const [xs, ys] = [0, 1].map((axis) => range(points.map((point) => point[axis]), regions.length ? 0.3 : 0.1));
  const view = chart(canvas, xs, ys);
  view.text(names[1], view.left + 8, view.top + 10, colour("dim"));
  view.text(names[0], view.width - 16, view.bottom - 12, colour("dim"), "right");
  for (const region of regions) {
    const corners = region.faces.reduce(clip, [[xs[0], ys[0]], [xs[1], ys[0]], [xs[1], ys[1]], [xs[0], ys[1]]]);
    if (!corners.length) continue;
    const tone = colour(region.keep_out ? "bad" : "good"), middle = [0, 1].map((i) => corners.reduce((sum, p) => sum + p[i], 0) / corners.length);
    view.draw([corners], { fill: tone, stroke: tone, alpha: region.keep_out ? 0.2 : 0.04, width: 1 });
    const height = region.keep_out ? view.y(middle[1]) : view.y(Math.max(...corners.map((p) => p[1]))) + 12;
    view.text(`${region.name} (keep ${region.keep_out ? "out" : "in"})`, view.x(middle[0]), height, tone, "center");
  }
  sets.forEach((set, i) => {
    const tone = `hsl(${160 + (110 * i) / Math.max(sets.length - 1, 1)} 80% 66%)`;
    view.draw(set.rings, { fill: tone, stroke: tone, alpha: 0.25 });
    const highest = set.rings.flat().reduce((best, p) => (!best || p[1] > best[1] ? p : best), null);
    if (highest && (i === 0 || i === sets.length - 1)) view.text(`step ${set.step}`, view.x(highest[0]), view.y(highest[1]) - 10, tone, "center");
  });
  if (x) view.dot(...x);
  if (!sets.length) view.text("There is no set to draw", view.width / 2, view.bottom / 2, colour("warn"), "center");
  canvas.dataset.sets = sets.length;
}

export function drawTrend(canvas, plant) {
  const lines = plant.states.map((_, i) => plant.trend.filter(([, all]) => all[i] > 0).map(([at, all]) => [at, Math.log10(2 * all[i])]));
  const [lo, hi] = range(lines.flat().map(([, value]) => value), 0);
  const view = chart(canvas, [0, Math.max(plant.samples, 10)], [Math.floor(lo) - 0.1, Math.floor(hi) + 1.1], { log: true, right: 74 });
  lines.forEach((line, i) => {
    view.draw([line], { stroke: SERIES[i % SERIES.length] });
    if (i < SERIES.length) view.text(plant.states[i], view.width - 66, view.top + 8 + 15 * i, SERIES[i]);
  });
}
