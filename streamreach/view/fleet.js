// The overview of many plants, with the troubled ones first.

import { $, element, reconcile, write } from "./elements.js";
import { ageOf, counted, short, violationText } from "./words.js";

const TILES = 600;
const TONES = ["bad", "warn", "good"];

function trouble(plant) {
  if (plant.liveness !== "live") return [plant.liveness, "bad"];
  if (ageOf(plant) > plant.limit) return ["stale", "bad"];
  if (violationText(plant)) return [`violated: ${violationText(plant)}`, "bad"];
  if (plant.risks.length) return [`at risk: ${plant.risks.join(", ")}`, "bad"];
  return [plant.status, { ok: "good", learning: "warn" }[plant.status] ?? "bad"];
}

function newTile({ name }) {
  const tile = Object.assign(element("a"), { href: `#${encodeURIComponent(name)}` });
  tile.append(element("b", name), element("span"), element("small"));
  return tile;
}

function updateTile(tile, plant) {
  const [word, tone] = trouble(plant);
  tile.className = `tile ${tone}`;
  write(tile.children[1], word);
  write(tile.children[2], `k ${plant.k}${plant.status === "ok" ? ` · width ${short(plant.width)}` : ""}`);
}

// Returns a notice for the reader, if one is needed.
export function showFleet(plants) {
  const rank = (plant) => TONES.indexOf(trouble(plant)[1]), filter = $("filter").value;
  const [bad, learning, ok] = TONES.map((_, at) => plants.filter((plant) => rank(plant) === at).length);
  const chosen = plants.filter((plant) => plant.name.toLowerCase().includes(filter.toLowerCase()));
  chosen.sort((a, b) => rank(a) - rank(b) || a.name.localeCompare(b.name, undefined, { numeric: true }));
  write($("title"), plants.length ? counted(plants.length, "plant") : "");
  write($("position"), plants.length ? `${ok} ok · ${learning} learning · ${bad} in need of attention` : "");
  reconcile($("tiles"), chosen.slice(0, TILES), (plant) => plant.name, newTile, updateTile);
  if (!plants.length) return "Waiting for the first forecast";
  if (!chosen.length) return `No plant's name contains “${filter}”.`;
  return chosen.length > TILES ? `The first ${TILES} are shown; filter to see others.` : null;
}
