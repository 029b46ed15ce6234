// What the page shows. Whatever has a control is read from that control; the rest is here.

import { working } from "./api.js";

export const state = {
  start: null, // the server's starting values and colour tables
  image: null, // the description of the image in the planes
  series: null, // that of the last 4D image, whose courses are graphed
  point: null, // the cursor, in world mm
  focus: null, // the world point that zoom centres on
  plane: "axial", // the plane last used, in which the graphs are laid out
  enlarged: null,
  turns: 0, // quarter turns to the left
  tab: "display",
  region: new Set(), // flat voxel indices of the series
  reference: null, // {values, parts, label}
  orts: [],
  frameColor: 0,
  gridColor: 0,
};

export const $ = (id) => document.getElementById(id);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const range = (count) => Array.from({ length: count }, (_, index) => index);
export const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** A control's number, held within its limits. */
export function number(id) {
  const { value, min, max } = $(id);
  return clamp(Number(value), min ? Number(min) : -Infinity, max ? Number(max) : Infinity);
}

export const whole = (id) => Math.round(number(id));

/** The volume on show, counted from 0. */
export const volume = () => whole("volume") - 1;

export const format = (value, digits = 5) =>
  Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "n/a";

/** A new element. Strings among the children become text, never markup. */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Show a value in a control, unless the user is typing there. */
export function fill(control, value) {
  if (!control.dataset.typing) control.value = value;
}

export const changed = () => document.dispatchEvent(new Event("refresh"));

/** Run what the user asked for, then bring the page up to date. */
export const act = (job) =>
  working(async () => {
    await job();
    changed();
  });

export function onClick(handlers) {
  for (const [id, handler] of Object.entries(handlers)) $(id).addEventListener("click", () => act(handler));
}

/** Follow drags on an element. `begin(x, y, event)` may return `{move(x, y), end()}`. */
export function onDrag(target, begin) {
  const at = (event) => {
    const box = target.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  let drag;
  target.addEventListener("pointerdown", (event) => {
    document.activeElement.blur();
    target.setPointerCapture(event.pointerId);
    act(() => (drag = begin(...at(event), event)));
  });
  target.addEventListener("pointermove", (event) => drag && act(() => drag.move(...at(event))));
  target.addEventListener("lostpointercapture", () => {
    if (drag?.end) act(drag.end);
    drag = null;
  });
}
