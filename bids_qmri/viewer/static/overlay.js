// A thresholded map in colour, and the editor of its levels.

import { remembering } from "./api.js";
import { layerOf } from "./display.js";
import { chosen } from "./files.js";
import { $, act, clamp, element, number, onClick, state } from "./state.js";

const MAX_LEVELS = 9;
const askExtent = remembering("extent");
const rgb = (hex) => [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));

function countLevels() {
  const rows = [...$("levels").children];
  $("add-level").disabled = rows.length >= MAX_LEVELS;
  for (const row of rows) row.lastChild.disabled = rows.length === 1;
}

export function addLevel([share, positive, negative]) {
  const row = element(
    "div",
    { className: "row" },
    element("input", { type: "number", min: 0, max: 1, step: "any", value: share, ariaLabel: "Share" }),
    element("input", { type: "color", value: positive, ariaLabel: "Positive colour" }),
    element("input", { type: "color", value: negative, ariaLabel: "Negative colour" }),
    element("button", { onclick: () => act(() => countLevels(row.remove())) }, "Remove"),
  );
  $("levels").append(row);
  countLevels();
}

/** From the highest down. */
const levels = () =>
  [...$("levels").children]
    .map(({ children }) => ({
      share: Number(children[0].value),
      colors: [rgb(children[1].value), rgb(children[2].value)],
    }))
    .sort((a, b) => b.share - a.share);

/** The scale's ends, and the colour of a value, if it has one. */
function colorScale({ low, high }) {
  const full = number("full-scale");
  if (full) [low, high] = [low < 0 ? -full : 0, full];
  const table = state.start.colormaps[$("overlay-colors").value];
  if (table)
    return { low, high, color: (value) => table[Math.round(255 * clamp((value - low) / (high - low || 1), 0, 1))] };
  const [largest, steps] = [Math.max(-low, high), levels()];
  const color = (value) => steps.find(({ share }) => Math.abs(value) >= share * largest)?.colors[value < 0 ? 1 : 0];
  return { low: low < 0 ? -largest : 0, high: largest, color };
}

/** Null without an overlay. `layers` are the thresholded map, and for the readout the plain map and its gate. */
export async function currentOverlay() {
  $("level-editor").hidden = Boolean($("overlay-colors").value);
  const [map, gate] = await Promise.all([chosen("overlay"), chosen("gate")]);
  if (!map) return null;
  const test = { gate: layerOf(gate ?? map), threshold: number("threshold"), below: $("test").value === "below" };
  const layers = { overlay: { ...layerOf(map), ...test }, map: layerOf(map), gate: test.gate };
  const extent = await askExtent({ layer: layers.overlay });
  return { map, gate, layers, count: extent.count, ...colorScale(extent) };
}

/** Show a computed map where another passes a test. */
export function showOverlay(map, gate, test, threshold, fullScale = "") {
  if ($("overlay").value !== map) $("full-scale").value = fullScale;
  for (const [id, value] of Object.entries({ overlay: map, gate, test, threshold })) $(id).value = value;
}

$("overlay").addEventListener("input", () => {
  $("full-scale").value = "";
  showOverlay($("overlay").value, "", "above", 0);
});
onClick({ "add-level": () => addLevel([Number((levels().at(-1).share / 2).toPrecision(2)), "#c040c0", "#30b050"]) });
