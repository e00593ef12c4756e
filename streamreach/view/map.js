// The map: a plane of two states, with the regions, the scan, the plant's trail and its reachable sets.

import { chart, colour, MARGINS, range, runs } from "./charts.js";
import { $ } from "./elements.js";

const FAR = 1e9; // Regions are cut from a square of this size, so a corner this far out stands for an open side.
const SCAN_RANGE = 7; // Scan points that are further from the plant do not widen the view.
const SETTLE = 2500; // After so many milliseconds of being much too wide, the view is fitted anew.
const EARLIER = ["#5aa9ff", "#b69cff", "#f2b84b", "#ff8fa3"];

const square = (xs, ys) => [[xs[0], ys[0]], [xs[1], ys[0]], [xs[1], ys[1]], [xs[0], ys[1]]];
const middle = ([lo, hi]) => (lo + hi) / 2;
const size = ([lo, hi]) => hi - lo;

// Returns the part of a polygon in which a x + b y <= c.
function clip(polygon, [a, b, c]) {
  return polygon.flatMap((p, i) => {
    const q = polygon[(i + 1) % polygon.length], [s, t] = [p, q].map(([x, y]) => a * x + b * y - c);
    const crossing = s * t < 0 ? [p.map((value, axis) => value + ((q[axis] - value) * s) / (s - t))] : [];
    return s <= 0 ? [p, ...crossing] : crossing;
  });
}

// Returns a region's faces in the chosen plane through the state x, as rows (a, b, c).
function cut({ A, b }, x, [across, up]) {
  return A.map((row, face) => {
    const others = row.reduce((sum, weight, i) => (i === across || i === up ? sum : sum + weight * x[i]), 0);
    return [row[across], across === up ? 0 : row[up], b[face] - others];
  });
}

// Returns points that are given forward and left of a pose, in the coordinates of that pose.
function placed(points, [east, north, heading]) {
  const cos = Math.cos(heading), sin = Math.sin(heading);
  return points.map(([forward, left]) => [east + cos * forward - sin * left, north + sin * forward + cos * left]);
}

// Steady axes. They grow when something would leave them, and follow the user's hand once that has moved them.
class Viewport {
  fitted = null;
  zoom = 1;
  shift = [0, 0];
  looseSince = null;

  // `wanted` is the range of each axis that should be in view, and `fixed` says whether regions bound that axis.
  fit(wanted, fixed) {
    const padded = wanted.map((span, axis) => range(span, fixed[axis] ? 0.07 : 0.15));
    const loose = this.fitted?.some((span, axis) => size(span) > (fixed[axis] ? 1.05 : 2.2) * size(padded[axis]));
    this.looseSince = loose ? (this.looseSince ?? performance.now()) : null;
    if (!this.fitted || (loose && performance.now() - this.looseSince > SETTLE)) this.fitted = padded;
    this.fitted = this.fitted.map(([lo, hi], axis) => [wanted[axis][0] < lo ? padded[axis][0] : lo, wanted[axis][1] > hi ? padded[axis][1] : hi]);
  }

  // Returns the axes to draw. A view that is zoomed in stays on the plant.
  axes(here, pixels, trueToScale) {
    const scales = this.fitted.map((span, axis) => size(span) / pixels[axis] / this.zoom);
    this.scales = trueToScale ? scales.map(() => Math.max(...scales)) : scales;
    return this.fitted.map((span, axis) => {
      const centre = (this.zoom > 1 ? here[axis] : middle(span)) + this.shift[axis], half = (this.scales[axis] * pixels[axis]) / 2;
      return [centre - half, centre + half];
    });
  }
}

let viewport = new Viewport();
export const resetMap = () => (viewport = new Viewport());

export function steerMap(redraw) {
  const canvas = $("plane"), zoom = (factor) => ((viewport.zoom = Math.min(Math.max(viewport.zoom * factor, 1 / 64), 2 ** 20)), redraw());
  $("zoom-in").onclick = () => zoom(2);
  $("zoom-out").onclick = () => zoom(0.5);
  $("fit").onclick = () => (resetMap(), redraw());
  // The wheel alone scrolls the page. A pinch on a touchpad arrives as the wheel with the control key.
  canvas.addEventListener("wheel", (event) => event.ctrlKey && (event.preventDefault(), zoom(event.deltaY < 0 ? 1.25 : 0.8)), { passive: false });
  canvas.onpointermove = ({ buttons, movementX, movementY }) => {
    if (!buttons || !viewport.scales) return;
    viewport.shift = [viewport.shift[0] - movementX * viewport.scales[0], viewport.shift[1] + movementY * viewport.scales[1]];
    redraw();
  };
}

// Returns the range of each axis to keep in view, and whether a region that the plant must keep in bounds that axis.
function wantedView(regions, here, points) {
  const polygons = regions.map(({ faces }) => faces.reduce(clip, square([-FAR, FAR], [-FAR, FAR])));
  const near = (value) => Math.abs(value) < FAR / 1e3;
  const axes = [0, 1].map((axis) => {
    const corners = polygons.map((polygon) => polygon.map((corner) => corner[axis]));
    const bounds = corners.filter((values, at) => !regions[at].keep_out && values.length && values.every(near));
    const values = bounds.length ? bounds.flat() : [...corners.flat().filter(near), ...points.map((point) => point[axis])];
    return [range([here[axis], ...values], 0), bounds.length > 0];
  });
  return [axes.map(([span]) => span), axes.map(([, fixed]) => fixed)];
}

function drawRegions(view, regions, xs, ys) {
  const whole = square(range(xs, 0.05), range(ys, 0.05));
  const polygons = regions.map(({ faces }) => faces.reduce(clip, whole));
  regions.forEach(({ keep_out }, at) => view.forbid(keep_out ? [polygons[at]] : [whole, polygons[at]]));
  return () => regions.forEach(({ name, keep_out, faces }) => {
    const inView = (kept) => kept.reduce(clip, square(xs, ys));
    const parts = keep_out ? [inView(faces)] : faces.map((face) => inView([face.map((value) => -value)]));
    const corners = parts.findLast((part) => part.length) ?? [];
    const [across, up] = [0, 1].map((axis) => range(corners.map((corner) => corner[axis]), 0));
    const small = view.x(across[1]) - view.x(across[0]) < 90 && view.y(up[0]) - view.y(up[1]) < 90; // Its name would hide it.
    const height = small ? view.y(up[1]) - 9 : view.y(middle(up));
    if (corners.length) view.text(keep_out ? name : `outside ${name}`, view.x(middle(across)), height, colour("bad"), "center");
  });
}

function drawBody(view, plant, pose, metresPerPixel) {
  const arrow = [[11, 0], [-7, 7], [-3, 0], [-7, -7]].map((corner) => corner.map((value) => value * metresPerPixel));
  if (plant.footprint) {
    for (const [forward, left, turn] of plant.command?.path ?? []) {
      const [[east, north]] = placed([[forward, left]], pose);
      view.draw([placed(plant.footprint, [east, north, pose[2] + turn])], { stroke: colour("warn"), width: 1, closed: true });
    }
    view.draw([placed(plant.footprint, pose)], { fill: colour("text"), stroke: colour("text"), alpha: 0.25 });
  }
  view.draw([placed(arrow, pose)], { fill: colour("text") });
}

// `sets` are the outlines of some steps, and `earlier` are outlines to compare them with, each with a label.
export function drawMap(plant, dims, { sets, stale }, earlier) {
  const canvas = $("plane"), state = plant.history.at(-1).x ?? plant.lo?.[0] ?? plant.states.map(() => 0);
  const here = dims.map((dim) => state[dim]), onGround = plant.pose?.[0] === dims[0] && plant.pose[1] === dims[1];
  const regions = plant.limits.map((region) => ({ ...region, faces: cut(region, state, dims) }));
  const wraps = (before, after) => dims.some((dim, axis) => plant.angles.includes(dim) && Math.abs(before[axis] - after[axis]) > Math.PI);
  const trails = runs(plant.history, ({ x }) => x && dims.map((dim) => x[dim]), wraps), moving = trails.findLast((trail) => trail.length > 1) ?? [];
  const trail = moving.length && moving.at(-1).every((value, axis) => value === here[axis]) ? moving : [];
  const scan = (onGround && plant.obstacles) || [], nearby = scan.filter(([x, y]) => Math.hypot(x - here[0], y - here[1]) < SCAN_RANGE);
  const outlines = [...sets, ...earlier].flatMap(({ rings }) => rings.flat());
  viewport.fit(...wantedView(regions, here, [...trail, ...nearby, ...(nearby.length ? [] : outlines)]));
  const pixels = [canvas.clientWidth - MARGINS.left - MARGINS.right, canvas.clientHeight - MARGINS.top - MARGINS.bottom];
  const [xs, ys] = viewport.axes(here, pixels.map((length) => Math.max(length, 1)), onGround), view = chart(canvas, xs, ys);

  const labelRegions = drawRegions(view, regions, xs, ys);
  for (const point of scan) view.dot(...point, colour("bad"), 1.8);
  earlier.forEach(({ rings }, at) => view.draw(rings, { stroke: EARLIER[at % EARLIER.length], dashed: true, closed: true }));
  const tone = colour(stale ? "dim" : "good");
  for (const { rings } of sets) view.draw(rings, { fill: tone, stroke: tone, alpha: 0.25, width: 1 });
  view.draw([trail], { stroke: colour("text"), width: 1.2 });

  view.text(`↑ ${plant.states[dims[1]]}`, view.left + 4, view.top + 8, colour("dim"));
  view.text(`${plant.states[dims[0]]} →`, view.width - 14, view.bottom - 8, colour("dim"), "right");
  labelRegions();
  earlier.forEach(({ label }, at) => view.text(label, view.width - 14, view.top + 8 + 16 * at, EARLIER[at % EARLIER.length], "right"));
  const last = sets.at(-1), highest = last?.rings.flat().reduce((best, point) => (!best || point[1] > best[1] ? point : best), null);
  if (highest && !plant.command) view.text(`step ${last.step}`, view.x(highest[0]), view.y(highest[1]) + (earlier.length ? 14 : -9), tone, "center");
  if (onGround) drawBody(view, plant, plant.pose.map((at) => state[at]), viewport.scales[0]);
  else view.dot(...here);
  Object.assign(canvas.dataset, { sets: sets.length, earlier: earlier.length, scan: scan.length, trail: trail.length, axes: [...xs, ...ys] });
}
