// Manual registration of a source to the image on show. The server turns poses into matrices.

import { call, remembering, say } from "./api.js";
import { layerOf } from "./display.js";
import { chosen, pickFile, save, stem } from "./files.js";
import { cursorVoxel, planeAcross, plus, toWorld } from "./geometry.js";
import { $, act, element, fill, format, onClick, range, state } from "./state.js";

const ROWS = { shift: ["Shift mm", 0.5], turn: ["Rotate °", 0.5], scale: ["Scale", 0.01] }; // title and step
const askWindow = remembering("window");
const work = new Map(); // the poses of each pair and scope, so that looking at another image loses nothing
const inputs = [];
let source = null;

const unmoved = () => ({ shift: [0, 0, 0], turn: [0, 0, 0], scale: [1, 1, 1], shear: [0, 0, 0] });
const perSlice = () => $("scope").value === "slice";
const middle = (image) => image.shape.map((count) => (count - 1) / 2);
const workKey = () => JSON.stringify([source.id, state.image.id, perSlice()]);
const slice = () => (perSlice() ? cursorVoxel()[2] : 0);

function poses() {
  if (!work.has(workKey())) work.set(workKey(), range(perSlice() ? state.image.shape[2] : 1).map(unmoved));
  return work.get(workKey());
}

const alignment = () => ({ reference: state.image.id, poses: structuredClone(poses()), perSlice: perSlice() });
export const isMovingSource = () => state.tab === "register" && source && $("tool").value;

/** The source's layer and window while the Register tab is open, else null. */
export async function movedSource() {
  source = state.tab === "register" ? await chosen("source") : null;
  $("pose-editor").hidden = !source;
  if (!source) return null;
  $("neighbours").hidden = !perSlice();
  const titles = perSlice() ? [`Slice ${slice()}`, ..."ijk"] : ["", ..."xyz"];
  $("pose")
    .querySelectorAll("thead th")
    .forEach((cell, n) => (cell.textContent = titles[n]));
  for (const { input, part, axis } of inputs) {
    fill(input, format(Number(poses()[slice()][part][axis].toFixed(part === "scale" ? 3 : 2))));
    input.disabled = perSlice() && (part === "turn") !== (axis === 2);
  }
  const layer = { ...layerOf(source), alignment: alignment() };
  return { layer, window: await askWindow({ layer: { id: source.id, volume: 0 }, common: true }) };
}

/** Move the source with the pointer. Poses live in the world, or for a slice in mm along the voxel axes. */
export function dragSource(plane, voxelUnder, ...start) {
  const { image } = plane;
  if (perSlice() && plane.through.axis !== 2)
    throw new Error(`Single slices are moved in the ${planeAcross(image, 2)} plane.`);
  const inMm = (voxel) =>
    perSlice() ? voxel.map((index, axis) => index * image.voxelSize[axis]) : toWorld(image, voxel);
  const [across, down, through] = [plane.across, plane.down, plane.through].map((side) =>
    perSlice() ? side.axis : side.world,
  );
  const pose = poses()[slice()];
  const before = structuredClone(pose);
  const pivot = plus(perSlice() ? inMm(middle(image)) : toWorld(source, middle(source)), before.shift);
  const from = plus(inMm(voxelUnder(...start)), pivot, -1);
  const angle = (arm) => (Math.atan2(arm[(through + 2) % 3], arm[(through + 1) % 3]) * 180) / Math.PI;
  return {
    move(...screen) {
      const [to, tool] = [plus(inMm(voxelUnder(...screen)), pivot, -1), $("tool").value];
      if (tool === "shift") pose.shift = plus(before.shift, plus(to, from, -1));
      else if (tool === "turn")
        pose.turn[through] = before.turn[through] + ((angle(to) - angle(from) + 540) % 360) - 180;
      else {
        const axes = { scale: [across, down], "scale-across": [across], "scale-down": [down] }[tool];
        const reach = (arm) => Math.max(Math.hypot(...axes.map((axis) => arm[axis])), 5 * plane.across.mm);
        // Scales come before the turn, so a source on its side is stretched along its other axis.
        const sideways = Math.abs(Math.sin((before.turn[through] * Math.PI) / 180)) > Math.SQRT1_2;
        for (const axis of axes.map((each) => (sideways ? across + down - each : each)))
          pose.scale[axis] = (before.scale[axis] * reach(to)) / reach(from);
      }
    },
  };
}

function copyFrom(step) {
  const neighbour = poses()[slice() + step];
  if (!neighbour) throw new Error("There is no slice on that side.");
  poses()[slice()] = structuredClone(neighbour);
}

for (const [part, [title, step]] of Object.entries(ROWS)) {
  const cells = range(3).map((axis) => {
    const input = element("input", {
      type: "number",
      step,
      id: `${part}-${axis}`,
      ariaLabel: `${title} ${"xyz"[axis]}`,
    });
    input.addEventListener(
      "change",
      () => input.value === "" || act(() => (poses()[slice()][part][axis] = Number(input.value))),
    );
    inputs.push({ input, part, axis });
    return element("td", {}, input);
  });
  $("pose").tBodies[0].append(element("tr", {}, element("th", {}, title), ...cells));
}

onClick({
  "copy-previous": () => copyFrom(-1),
  "copy-next": () => copyFrom(1),
  "reset-pose": () => (poses()[slice()] = unmoved()),
  "save-transform": () =>
    save("Save the transform", `${stem(source)}_transform.txt`, "save-transform", {
      source: source.id,
      alignment: alignment(),
    }),
  async "open-transform"() {
    const file = await pickFile("Reopen a transform");
    if (!file) return;
    const found = await call("reopen-transform", { file, source: source.id, reference: state.image.id });
    $("scope").value = found.perSlice ? "slice" : "3d";
    work.set(workKey(), found.poses);
    say("The transform is open.");
  },
  async "apply-transform"() {
    const image = (await chosen("moving")) ?? source;
    const how = {
      source: source.id,
      alignment: alignment(),
      interpolation: $("interpolation").value,
      seconds: image.seconds,
    };
    await save("Save the moved image", `${stem(image)}_registered.nii.gz`, "save-moved", { image: image.id, ...how });
  },
});
