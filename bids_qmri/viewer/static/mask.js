// The switch that hides everything outside a mask.

import { chosen } from "./files.js";
import { $, state } from "./state.js";

/** What to add to a layer so that it is masked; nothing while the switch is off, or there is no mask. */
export async function masking() {
  const [{ image }, picked] = [state, await chosen("mask")];
  const mask = picked ? { id: picked.id, volume: 0 } : image.ownMask && { id: image.id, ownMask: true };
  $("mask").options[0].text = image.ownMask ? `Its own: the ${image.ownMask}` : "None of its own";
  $("use-mask").disabled = !mask;
  return mask && $("use-mask").checked ? { within: mask } : {};
}

$("mask").addEventListener("input", () => ($("use-mask").checked = true));
