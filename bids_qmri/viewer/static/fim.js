// The live FIM: the reference and the orts, and their correlation with every voxel.

import { call } from "./api.js";
import { seriesVoxel, voxelRegion } from "./courses.js";
import { dropResults, fileName, pickFile, save, setResults } from "./files.js";
import { showOverlay } from "./overlay.js";
import { $, changed, number, onClick, plural, state, whole } from "./state.js";

const [INTENSITY, CORRELATION] = ["FIM intensity", "FIM correlation"];
const METHOD = "Partial correlation (Cox et al. 1995, MRM 33:230)";
let computed = "null";
let degreesOfFreedom = null; // of the maps on show, if there are any
let failure = "";

const showFim = () => showOverlay(INTENSITY, CORRELATION, "above", number("fim-threshold"));
const readCourses = (file) => call("read-courses", { series: state.series.id, file, seconds: state.series.seconds });

/** Set the reference, or average a course into it. A volume that either ignores (null) stays ignored. */
function setReference(values, label, adding) {
  const old = adding && state.reference;
  if (!old) return (state.reference = { values, label, parts: 1 });
  const mean = (value, n) =>
    value === null || old.values[n] === null ? null : (old.values[n] * old.parts + value) / (old.parts + 1);
  state.reference = { values: values.map(mean), label: `mean of ${old.parts + 1} courses`, parts: old.parts + 1 };
}

async function fromRegion(region, label, adding = false) {
  setReference((await call("region", { series: state.series.id, region })).mean, label, adding);
}

const fromVoxel = (adding) => fromRegion(voxelRegion(), `voxel ${seriesVoxel().join(", ")}`, adding);

export async function referenceFromFile(file, adding = false) {
  if (!file) return;
  const columns = await readCourses(file);
  if (columns.length !== 1)
    throw new Error(`${fileName(file)} has ${columns.length} columns. A reference has one number on each line.`);
  setReference(columns[0], fileName(file), adding);
}

export async function ortsFromFile(file) {
  if (file) state.orts.push(...(await readCourses(file)));
}

/** Compute the maps again if anything that they rest on has changed. Outdated maps never stay on show. */
export async function updateFim() {
  const { series, reference, orts } = state;
  const model = series &&
    reference && { reference: reference.values, orts: [...orts], polort: whole("polort"), skip: whole("skip") };
  const key = JSON.stringify(model && [series.id, model]);
  if (key === computed) return;
  [computed, degreesOfFreedom, failure] = [key, null, ""];
  try {
    if (!model) return;
    const found = await call("correlate", { series: series.id, ...model });
    degreesOfFreedom = found.degreesOfFreedom;
    setResults(found.maps, { series: series.id, method: METHOD, details: { ...model, degreesOfFreedom } });
    showFim();
  } catch (error) {
    failure = error.message;
  } finally {
    if (degreesOfFreedom === null) dropResults("FIM ");
    changed();
  }
}

export function describeFim(overlay) {
  const shown = overlay?.gate?.name === CORRELATION;
  $("reference-label").textContent = state.reference?.label ?? "none yet";
  $("ort-label").textContent = `drift and ${plural(state.orts.length, "ort")}`;
  $("fim-summary").textContent = shown
    ? `${overlay.count} voxels pass. Both maps are in the Image list, where you can save them.`
    : failure;
  $("fim-summary").className = failure && "error";
}

$("fim-threshold").addEventListener("input", () => degreesOfFreedom === null || showFim());
$("threshold").addEventListener(
  "change",
  () => $("gate").value === CORRELATION && ($("fim-threshold").value = number("threshold")),
);
onClick({
  "use-voxel": () => fromVoxel(false),
  "add-voxel": () => fromVoxel(true),
  "use-region": () => fromRegion([...state.region], `region of ${plural(state.region.size, "voxel")}`),
  "use-file": async () => referenceFromFile(await pickFile("Reference: one number per volume, or a table of events")),
  "add-file": async () => referenceFromFile(await pickFile("A course to average into the reference"), true),
  "ort-file": async () => ortsFromFile(await pickFile("Orts: series to remove, one per column")),
  async smooth() {
    const values = await call("smooth", { reference: state.reference.values, skip: whole("skip") });
    state.reference = {
      ...state.reference,
      values,
      label: state.reference.label.replace(/(, smoothed)?$/, ", smoothed"),
    };
  },
  "save-reference": () =>
    save("Save the reference", "reference.tsv", "save-reference", {
      series: state.series.id,
      reference: state.reference.values,
      skip: whole("skip"),
    }),
  "clear-reference": () => (state.reference = null),
  "make-ort"() {
    state.orts.push(state.reference.values);
    state.reference = null;
  },
  "clear-orts": () => (state.orts = []),
});
