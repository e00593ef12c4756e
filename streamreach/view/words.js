// What the page says about a plant, in plain words.

export const short = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(3))) : "unbounded");
export const sentence = (text) => (text ? `${text[0].toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}` : "");
export const counted = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

// Ages run on by this browser's clock from the time of asking, so that a runtime which hangs cannot hold them still.
export const ageOf = (answer) => Math.max(answer.age + (answer.asked ? (performance.now() - answer.asked) / 1000 : 0), 0);
export const ageText = (age) => (age > 1e8 ? "of unknown age" : `${age.toFixed(age < 10 ? 1 : 0)} s old`);

// Returns the seconds in the unit that suits a span of time, and that unit's short and long names.
export function timeUnit(seconds) {
  return seconds >= 3 * 3600 ? [3600, "h", "hours"] : seconds >= 180 ? [60, "min", "minutes"] : [1, "s", "seconds"];
}

export function duration(steps, period) {
  const [size, name] = timeUnit(steps * period);
  return `${counted(steps, "step")}${period ? ` (${short((steps * period) / size)} ${name})` : ""}`;
}

export const violationText = ({ violations }) => Object.entries(violations).map(([name, states]) => `${name}, by ${states.join(" and ")}`).join("; ");

// Returns what a command proves: a label, its tone, and a sentence.
export function proofOf({ command: { lasting, certified, steps, cause }, period }) {
  if (lasting) return ["Safe for all time", "good", "The guard holds a backup plan that keeps every limit for ever."];
  if (!steps || cause === "outside") return ["Not proved safe", "bad", "The guard cannot prove even the next step safe, and gives its best guess."];
  const proved = `The guard holds a plan that keeps every limit for the next ${duration(steps, period)}.`;
  return [`Safe for ${counted(steps, "step")}`, certified && lasting !== false ? "good" : "warn", `${proved} Nothing is promised after that.`];
}

// Returns what a glance must tell: a headline, its tone, and the promise in a sentence.
export function verdictOf(plant, stale) {
  const answers = Object.entries(plant.safety), risks = answers.filter(([, { safe }]) => !safe);
  if (stale) return [`${stale.toUpperCase()} · the last state is ${ageText(ageOf(plant))}`, "unknown", "Nothing shown here holds for the present."];
  if (violationText(plant)) return [`VIOLATED · ${violationText(plant)}`, "bad", "The present reading is on the forbidden side."];
  // A forecast allows any input after the plan, so its risks say nothing against a guard that goes on being obeyed.
  const changed = plant.intervention?.ago < 0.5 || plant.command?.changed ? " · the guard is acting" : "";
  if (plant.command?.lasting) return [`SAFE${changed}`, "good", proofOf(plant)[2]];
  if (plant.status === "learning") return ["LEARNING · no forecast yet", "warn", "The samples do not yet bound the model, so no set is promised."];
  if (plant.status !== "ok") return ["FALSIFIED · no forecast", "bad", "No model within the noise bound fits the samples, so no set is promised."];
  if (risks.length) {
    const names = risks.map(([name, { step }]) => `${name} from step ${step}`).join(", ");
    return [`AT RISK · ${names}`, "bad", "A violation cannot be ruled out from then on. It need not happen."];
  }
  if (plant.command) {
    const [, tone, promise] = proofOf(plant);
    return [`${tone === "bad" ? "NOT PROVED SAFE" : "SAFE"}${changed}`, tone, promise];
  }
  const promise = answers.length ? "No region can be violated" : "The state stays within the green sets";
  const span = duration(plant.lo?.length ?? 0, plant.period);
  return [answers.length ? "SAFE" : "LIVE", "good", `${promise} for the next ${span}, if the inputs and the noise keep their bounds.`];
}

export function regionText(plant, name, stale) {
  const { safe, step } = plant.safety[name] ?? {};
  if (stale) return [`${name}: unknown`, "unknown"];
  if (Object.hasOwn(plant.violations, name)) return [`${name}: violated`, "bad"];
  if (safe) return [`${name}: safe`, "good"];
  if (plant.command?.lasting) return [`${name}: kept safe by the guard`, "good"];
  return safe === undefined ? [`${name}: unknown`, "unknown"] : [`${name}: at risk from step ${step}`, "bad"];
}

const ASSUMPTIONS = {
  basis: "Kind of terms",
  degree: "Degree",
  policy: "If no model fits",
  noise: "Noise in a step, ±",
  measurement: "Sensor error, ±",
  transitions: "Steps learnt from",
  known: "Given beforehand",
  angles: "Angles",
  rate: "Input change in a step",
  window: "Steps remembered",
  planned: "Steps with planned inputs",
  response: "Error at the horizon, ±",
  resampled: "Resampled every, s",
  outliers: "Outliers still tolerated",
  stop: "The stop",
  parked: "Obstacles",
};

function valueText(value) {
  if (Array.isArray(value)) return value.map((entry) => (entry?.step ? `step ${entry.step}` : valueText(entry))).join(", ");
  if (value && typeof value === "object") return Object.entries(value).map(([key, entry]) => `${key} ${valueText(entry)}`).join(", ");
  return typeof value === "number" && !Number.isInteger(value) ? short(value) : String(value ?? "none");
}

export function assumptionText([key, value]) {
  return [ASSUMPTIONS[key] ?? key, key === "parked" ? "do not run into the stopped body" : valueText(value)];
}
