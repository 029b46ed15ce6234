// Label images: each label's colour and name.

import { $ } from "./state.js";

export const rgb = (hex) => [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
const known = new WeakMap();

/** `{index, name, rgb}` of the label that a value of this image stands for, if there is one. */
export function labelAt(image, value) {
  if (!image.labels) return undefined;
  if (!known.has(image))
    known.set(image, new Map(image.labels.map((each) => [each.index, { ...each, rgb: rgb(each.color) }])));
  return known.get(image).get(Math.round(value));
}

export const labelColor = (image) => (value) => labelAt(image, value)?.rgb;
export const isOutlined = (overlay) => Boolean(overlay?.map.labels) && $("label-style").value === "outlined";

/** For the legend: all labels if they are few, else the one at the cursor. */
export function labelScale(image, value, label) {
  const few = image.labels.length <= 5;
  const swatches = (few ? image.labels.map(({ index }) => index) : [value]).map((each) => labelAt(image, each));
  return { swatches: swatches.filter(Boolean), label: few ? "" : `${image.labels.length} labels ${label}` };
}
