// The grid of time courses around the cursor, and the larger graph of the cursor's voxel.

import { remembering } from "./api.js";
import { boxcarTraces, dragBoxcar } from "./boxcar.js";
import { save } from "./files.js";
import { flatIndex, gridReach, isInside, moveTo, planeOf, plus, toVoxel } from "./geometry.js";
import { MARGIN, axis, gridColor, limits, line, plot, stretched } from "./plots.js";
import { $, clamp, number, onClick, onDrag, plural, range, state, volume, whole } from "./state.js";

const COLORS = {
  course: "#c8d0da",
  centre: "#3ddc84",
  reference: "#ffa040",
  region: "#be6eff",
  ort: "#5cb0ff",
  time: "#ffe14f",
};
const PAD = 0.04; // of a cell
const TOP = 28; // pixels, for the legend
const GRASP = 14; // pixels within which a corner of the boxcar is picked up
const [askGrid, askRegion] = [remembering("grid"), remembering("region")];

export const seriesVoxel = () => toVoxel(state.series, state.point);

/** The cursor's voxel as a region. */
export function voxelRegion() {
  if (!isInside(state.series, seriesVoxel())) throw new Error("The cursor is outside the series. Move it inside.");
  return [flatIndex(state.series, seriesVoxel())];
}

/** The series' voxels in the grid, row by row from the top left, and the place of the cursor's among them. */
function gridVoxels() {
  const [side, { across, down }, middle] = [
    whole("graphs-per-side"),
    planeOf(state.series, state.plane),
    seriesVoxel(),
  ];
  const [first] = gridReach(side);
  const voxels = range(side ** 2).map((n) =>
    plus(plus(middle, across.step, first + (n % side)), down.step, first + Math.floor(n / side)),
  );
  return { side, voxels, centre: -first * (side + 1) };
}

const timeMark = (x, y0, y1, yref) => ({
  type: "line",
  x0: x,
  x1: x,
  y0,
  y1,
  yref,
  line: { color: COLORS.time, width: 1 },
});
const plottedReference = () => ($("plot-reference").value === "none" ? null : state.reference?.values);

/** All cells lie in one pair of axes, each a unit square, which stays quick at 25 x 25. They share one scale. */
function drawGrid(courses, { side, centre }) {
  const count = courses[0].length;
  const spans = courses.map(limits);
  const gain = (number("magnify") * (1 - 2 * PAD)) / (Math.max(...spans.map(([low, high]) => high - low)) || 1);
  const corner = (cell) => [cell % side, side - 1 - Math.floor(cell / side)];
  const across = (cell, time) => corner(cell)[0] + PAD + ((1 - 2 * PAD) * time) / (count - 1);
  const joined = (cells, heights, color) => {
    const x = cells.flatMap((cell) => [...range(count).map((time) => across(cell, time)), null]);
    const y = cells.flatMap((cell) => [
      ...heights(cell).map((height) => (Number.isFinite(height) ? corner(cell)[1] + height : null)),
      null,
    ]);
    return line(x, y, color);
  };
  const heights = (cell) =>
    Array.from(courses[cell], (value) => clamp(0.5 + gain * (value - (spans[cell][0] + spans[cell][1]) / 2), 0, 1));
  const cells = range(side ** 2);
  const traces = [
    joined(
      cells.filter((cell) => cell !== centre),
      heights,
      COLORS.course,
    ),
    joined([centre], heights, COLORS.centre),
  ];
  if (plottedReference()) {
    const shape = stretched(plottedReference(), PAD, 1 - PAD);
    traces.unshift(joined($("plot-reference").value === "all" ? cells : [centre], () => shape, COLORS.reference));
  }
  const [x0, y0] = corner(centre);
  const frame = { type: "rect", x0, y0, x1: x0 + 1, y1: y0 + 1, line: { color: COLORS.centre, width: 1 } };
  const edges = () => ({
    range: [0, side],
    dtick: 1,
    showticklabels: false,
    zeroline: false,
    showline: true,
    mirror: true,
    gridcolor: gridColor(),
    linecolor: gridColor(),
  });
  const shapes = [frame, timeMark(across(centre, volume()), y0, y0 + 1, "y")];
  return plot("grid", traces, { xaxis: edges(), yaxis: edges(), margin: { l: 1, r: 1, t: 1, b: 1 }, shapes });
}

/** The signal on the left axis; references and models have no unit, and fill a hidden one from 0 to 1. */
function drawCourse(course, region, model) {
  const volumes = range(course.length).map((time) => time + 1);
  const shape = (values, color, name) =>
    line(volumes, stretched(values, 0, 1), color, { name, yaxis: "y2", opacity: 0.8 });
  const traces = [line(volumes, Array.from(course), COLORS.centre, { name: "voxel" }), ...model];
  if (region)
    traces.push(line(volumes, region.mean, COLORS.region, { name: `region (${plural(region.count, "voxel")})` }));
  if (plottedReference() && state.tab !== "boxcar")
    traces.push(shape(plottedReference(), COLORS.reference, "reference"));
  if (state.tab === "fim")
    traces.push(...state.orts.map((ort, n) => ({ ...shape(ort, COLORS.ort, "orts"), showlegend: !n })));
  return plot("course", traces, {
    xaxis: axis("Volume", {
      range: [-0.5, course.length + 1.5],
      dtick: Math.max(whole("grid-step"), Math.ceil(course.length / 100)),
    }),
    yaxis: axis("Signal"),
    yaxis2: { overlaying: "y", visible: false, range: [-0.1, 1.1] },
    margin: { ...MARGIN, t: TOP },
    showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    shapes: [timeMark(volume() + 1, 0, 1, "paper")],
  });
}

export async function showCourses() {
  const [series, grid] = [state.series, gridVoxels()];
  const [flat, region, model] = await Promise.all([
    askGrid({ series: series.id, voxels: grid.voxels }),
    state.region.size ? askRegion({ series: series.id, region: [...state.region] }) : null,
    state.tab === "boxcar" ? boxcarTraces() : [],
  ]);
  const courses = grid.voxels.map((_, cell) => flat.subarray(cell * series.volumes, (cell + 1) * series.volumes));
  const click = state.tab === "boxcar" ? "drag the red corners" : "click a time to go there";
  $("grid-caption").textContent =
    `${grid.side} × ${grid.side} voxels around the cursor, ${state.plane}: click one to recentre`;
  $("course-caption").textContent = `Voxel ${grid.voxels[grid.centre].join(", ")}: ${click}`;
  await Promise.all([drawGrid(courses, grid), drawCourse(courses[grid.centre], region, model)]);
}

export function goToVolume(wanted) {
  $("volume").value = clamp(Math.round(wanted), 1, state.series.volumes);
}

export function saveVoxel(title) {
  const keywords = { series: state.series.id, region: voxelRegion(), seconds: state.series.seconds };
  return save(title, `voxel_${seriesVoxel().join("_")}.tsv`, "save-course", keywords);
}

onDrag($("grid"), (x, y) => {
  const { side, voxels, centre } = gridVoxels();
  const [across, down] = [x / $("grid").clientWidth, y / $("grid").clientHeight].map((share) =>
    clamp(share * side, 0, side - 1e-6),
  );
  const cell = Math.floor(down) * side + Math.floor(across);
  if (cell === centre) goToVolume(1 + (((across % 1) - PAD) / (1 - 2 * PAD)) * (state.series.volumes - 1));
  else moveTo(voxels[cell], state.series);
});

onDrag($("course"), (x, y) => {
  const perVolume = ($("course").clientWidth - MARGIN.l - MARGIN.r) / (state.series.volumes + 2);
  const volumeAt = (screen) => (screen - MARGIN.l) / perVolume - 0.5;
  const high = y - TOP < ($("course").clientHeight - TOP - MARGIN.b) / 2;
  const follow = (state.tab === "boxcar" && dragBoxcar(volumeAt(x), high, GRASP / perVolume)) || goToVolume;
  if (follow === goToVolume) follow(volumeAt(x));
  return { move: (screen) => follow(volumeAt(screen)) };
});

onClick({
  "save-voxel": () => saveVoxel("Save the voxel's time course"),
  "save-region": () =>
    save("Save the region's time course", "region.tsv", "save-course", {
      series: state.series.id,
      region: [...state.region],
      seconds: state.series.seconds,
    }),
  "clear-region": () => state.region.clear(),
});
