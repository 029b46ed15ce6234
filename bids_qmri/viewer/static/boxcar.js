// The boxcar model: its corners, which can be dragged, and its fit.

import { call, remembering } from "./api.js";
import { setResults } from "./files.js";
import { showOverlay } from "./overlay.js";
import { line } from "./plots.js";
import { $, clamp, number, onClick, state, volume, whole } from "./state.js";

const COLOR = "#ff5a4d";
const P_THRESHOLD = 0.001;
const FULL_SCALE = 10; // percent; the largest change is no use, since it lies in the air
const METHOD = "Linear model of a boxcar at each voxel's best shift; p allows for the shifts and assumes white noise";
const askModel = remembering("boxcar");
let blocks = []; // [first, last] volumes, counted from 1
let fitted = null;

const model = () => ({ stimulation: $("stimulation").value, rise: number("rise"), fall: number("fall") });
const request = () => ({
  series: state.series.id,
  model: model(),
  max_shift: number("max-shift"),
  polort: whole("boxcar-polort"),
});
const writeBlocks = () => ($("stimulation").value = blocks.map((block) => block.join("-")).join(","));

/** One block over the middle third, as something to drag. */
export function resetBoxcar(volumes) {
  blocks = [[Math.floor(volumes / 3) + 1, Math.ceil((2 * volumes) / 3)]];
  writeBlocks();
}

/** Each block's four corners, with what moving one to a volume does. */
function corners() {
  const [{ rise, fall }, count] = [model(), state.series.volumes];
  return blocks.flatMap((block, n) => {
    const [earliest, latest] = [n ? blocks[n - 1][1] + 2 : 1, n + 1 < blocks.length ? blocks[n + 1][0] - 2 : count];
    return [
      { x: block[0] - 1, y: 0, move: (to) => (block[0] = clamp(to + 1, earliest, block[1])) },
      { x: block[0] + rise, y: 1, move: (to) => ($("rise").value = clamp(to - block[0], 0, block[1] - block[0])) },
      { x: block[1], y: 1, move: (to) => (block[1] = clamp(to, block[0], latest)) },
      { x: block[1] + fall + 1, y: 0, move: (to) => ($("fall").value = clamp(to - block[1] - 1, 0, count)) },
    ];
  });
}

export async function boxcarTraces() {
  const found = await askModel({ series: state.series.id, ...model() });
  blocks = structuredClone(found.blocks);
  const current = fitted === JSON.stringify(request());
  $("boxcar-summary").textContent = current
    ? "Fitted. The overlay shows the percent change; its test on p is under Overlay, and all four maps are in the Image list. p is not corrected for the number of voxels."
    : "This model has not been fitted yet.";
  const points = corners();
  return [
    line(
      found.model.map((_, time) => time + 1),
      found.model,
      COLOR,
      { name: "model", yaxis: "y2" },
    ),
    {
      x: points.map(({ x }) => x),
      y: points.map(({ y }) => y),
      mode: "markers",
      marker: { color: COLOR, size: 11 },
      yaxis: "y2",
      showlegend: false,
      cliponaxis: false,
    },
  ];
}

/** A function that moves the corner within `reach` volumes of the pointer, if there is one. */
export function dragBoxcar(at, high, reach) {
  const distance = ({ x }) => Math.abs(x - at);
  const [nearest] = corners()
    .filter((each) => each.y === Number(high) && distance(each) <= reach)
    .sort((a, b) => distance(a) - distance(b));
  const dragged = blocks;
  return (
    nearest &&
    ((to) => {
      blocks = dragged;
      nearest.move(Math.round(to));
      writeBlocks();
    })
  );
}

onClick({
  "add-block"() {
    const [first, count] = [volume() + 1, state.series.volumes];
    if (blocks.some(([from, to]) => first >= from - 1 && first <= to + 1))
      throw new Error("Click a time between the blocks first.");
    const next = blocks.find(([from]) => from > first)?.[0] ?? count + 2;
    blocks = [...blocks, [first, Math.min(first + Math.ceil(count / 10), next - 2)]].sort((a, b) => a[0] - b[0]);
    writeBlocks();
  },
  async "fit-boxcar"() {
    const asked = request();
    const { series, ...details } = asked;
    setResults(await call("fit-boxcar", asked), { series, method: METHOD, details });
    showOverlay("Boxcar percent change", "Boxcar p", "below", P_THRESHOLD, FULL_SCALE);
    fitted = JSON.stringify(asked);
  },
});
