"""Time from an action in headless Chromium until the viewer has drawn all of its result.

Run as `python -m benchmarks.viewer MAP SERIES`, from the root of the source. MAP is a 1 mm map, whose echoes are
graphed too if it lies in a derivative with its raw data. SERIES is an fMRI run.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from tests.viewer.browser import Viewer, chromium, opened

REPEATS = 20
# Times one event, up to the frame that follows the page's return to idle.
TIMED = """([id, key]) => new Promise((resolve) => {
  const start = performance.now();
  const watcher = new MutationObserver(() => {
    if (document.body.dataset.busy === "true") return;
    watcher.disconnect();
    requestAnimationFrame(() => resolve(performance.now() - start));
  });
  watcher.observe(document.body, { attributes: true });
  const target = document.getElementById(id);
  key ? target.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true })) : target.click();
})"""


def report(name: str, times_ms: list[float], target_ms: int) -> None:
    print(f"{name}: median {np.median(times_ms):.0f} ms, slowest {max(times_ms):.0f} ms (target {target_ms} ms)")


def fim_update(viewer: Viewer) -> float:
    viewer.press("ArrowRight")
    return viewer.page.evaluate(TIMED, ["use-voxel", None])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("map", type=Path)
    parser.add_argument("series", type=Path)
    args = parser.parse_args()
    with chromium() as browser, tempfile.TemporaryDirectory() as output:
        with opened(browser, [args.map], output_dir=Path(output)) as viewer:
            graph = "with" if viewer.page.is_visible("#decay .point >> nth=0") else "without"
            times = [viewer.page.evaluate(TIMED, ["axial", "PageUp"]) for _ in range(REPEATS)]
            report(f"Slice change, {graph} the echoes' graph", times, 100)
        with opened(browser, [args.series], output_dir=Path(output)) as viewer:
            viewer.tab("fim")
            report("FIM update", [fim_update(viewer) for _ in range(REPEATS)], 1000)
            print(viewer.text("fim-summary"))
