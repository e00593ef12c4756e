// What all charts share: axes, and drawing in the coordinates of the data.

const style = getComputedStyle(document.documentElement);
export const colour = (name) => style.getPropertyValue(`--${name}`).trim();
export const MARGINS = { left: 50, right: 10, top: 6, bottom: 20 };

export function range(values, margin) {
  let lo = Infinity, hi = -Infinity;
  for (const value of values) {
    if (Number.isFinite(value)) [lo, hi] = [Math.min(lo, value), Math.max(hi, value)];
  }
  if (lo > hi) return [0, 1];
  const pad = (hi - lo) * margin || (hi > lo ? 0 : Math.abs(lo) * 1e-3 || 1);
  return [lo - pad, hi + pad];
}

// Returns about `count` round values within a range, and at least two, as one gives no scale.
export function ticks([lo, hi], count, least = 0) {
  const rough = (hi - lo) / Math.max(count, 1.5), unit = 10 ** Math.floor(Math.log10(rough));
  const within = (step) => Math.floor(hi / step) - Math.ceil(lo / step) + 1;
  const steps = [10, 5, 2, 1, 0.5, 0.2].map((m) => Math.max(least, m * unit)).filter((step) => within(step) >= 2);
  const step = steps.findLast((length) => length >= rough * 0.8) ?? steps[0] ?? unit;
  const first = Math.ceil(lo / step), length = Math.min(within(step), 30);
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

// Clears a canvas, draws its grid and clips to it. Returns helpers in data coordinates.
// The horizontal axis is labelled in units of which one data unit has `xScale`.
export function chart(canvas, xs, ys, { xLabels = true, xScale = 1, zero = "0", log = false, right = MARGINS.right } = {}) {
  const { clientWidth: width, clientHeight: height } = canvas, ratio = devicePixelRatio;
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d"), { left, top } = MARGINS, bottom = height - (xLabels ? MARGINS.bottom : top);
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
  for (const value of ticks(xs.map((end) => end * xScale), width / 90)) {
    pen.strokeRect(x(value / xScale), top, 0, bottom - top);
    if (xLabels) pen.fillText(value ? label(value) : zero, x(value / xScale), bottom + 12);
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
    const wanted = a - size * { left: 0, center: 0.5, right: 1 }[align], beside = labels.filter((other) => Math.abs(other.row - row) < 14);
    const [start] = [wanted, ...beside.flatMap((other) => [other.end + 10, other.start - size - 10])]
      .map(inside)
      .filter((at) => beside.every((other) => at > other.end + 5 || at + size < other.start - 5))
      .sort((p, q) => Math.abs(p - wanted) - Math.abs(q - wanted));
    if (start === undefined) return;
    labels.push({ start, end: start + size, row });
    pen.fillStyle = colour("panel"); // A line that showed between the words would read as a minus.
    pen.fillRect(start - 3, row - 6, size + 6, 12);
    pen.fillStyle = fillStyle;
    pen.fillText(words, start, row);
  };
  const dot = (a, b, fillStyle = colour("text"), radius = 3.5) => {
    pen.beginPath();
    pen.arc(x(a), y(b), radius, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle }).fill();
  };
  // What is forbidden is tinted and hatched, so that it does not depend on colour alone.
  const forbid = (rings) => {
    pen.save();
    pen.beginPath();
    pen.rect(left, top, width - right - left, bottom - top);
    pen.clip();
    draw(rings, { fill: colour("bad"), alpha: 0.14 });
    draw(rings, { fill: pen.createPattern(HATCH, "repeat"), stroke: colour("bad"), alpha: 0.4, width: 1.2 });
    pen.restore();
  };
  return { draw, text, dot, forbid, x, y, left, top, bottom, width };
}

const HATCH = Object.assign(document.createElement("canvas"), { width: 9, height: 9 });
Object.assign(HATCH.getContext("2d"), { strokeStyle: colour("bad") }).stroke(new Path2D("M0 9L9 0"));

// Splits the history into runs of points, where the stream breaks, `pick` has no point, or two points `jump`.
export function runs(history, pick, jump = () => false) {
  const found = [[]];
  for (const entry of history) {
    const point = pick(entry), before = found.at(-1).at(-1);
    if (!entry.joined || !point || (before && jump(before, point))) found.push([]);
    if (point) found.at(-1).push(point);
  }
  return found.filter((run) => run.length);
}
