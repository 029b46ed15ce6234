#!/usr/bin/env bash
# Run an image as a cluster would: offline, read-only, as an unknown user with no home.
# container/check.sh IMAGE [podman|docker]
set -euo pipefail
cd "$(dirname "$0")/.."
image=$1
engine=${2:-podman}
work=$(mktemp -d)
chmod 755 "$work"
mkdir -m 777 "$work/demo" "$work/out"

run=("$engine" run --rm --network=none --read-only --user 1234 --tmpfs /tmp:rw,mode=1777 --env HOME=/nonexistent
    --ulimit nofile=1024:1024 --ulimit nproc=1024:1024)
if [ "$engine" = podman ]; then
    run=(podman --runtime runc "${run[@]:1}" --passwd=false)
fi
demo=(--volume "$work/demo:/demo")
study=(--volume "$work/demo/raw:/data:ro" --volume "$work/out:/out")

clean_up() { # only their owner can remove the outputs
    "${run[@]}" "${demo[@]}" --volume "$work/out:/out" --entrypoint find "$image" /demo /out -mindepth 1 -delete || true
    rm -rf "$work"
}
trap clean_up EXIT

echo "== Every command answers, and dcm2niix runs"
"${run[@]}" --entrypoint python "$image" -c '
import subprocess
from bids_qmri.cli.main import command_names
for name in command_names():
    subprocess.run(["bids_qmri", name, "--help"], check=True, stdout=subprocess.DEVNULL)
assert b"dcm2niiX version" in subprocess.run(["dcm2niix", "-h"], capture_output=True).stdout
import dask_jobqueue'

echo "== The demo writes the expected files"
"${run[@]}" "${demo[@]}" "$image" demo /demo --subjects 2 --voxel 3
(cd "$work/demo/derivatives" && find . -type f | cut -c 3- | awk '!/sub-/ || /sub-01/' | LC_ALL=C sort) |
    diff <(LC_ALL=C sort tests/expected_outputs.txt) -

echo "== Both levels run on a read-only input"
for level in participant group; do
    "${run[@]}" "${study[@]}" --env NUMBA_DEBUG_CACHE=1 "$image" /data /out $level --output-resolution 2 >> "$work/cache.log"
done
grep -F "\"Tag\": \"$image\"" "$work/out/dataset_description.json"

echo "== They compiled nothing"
echo "$(grep -c 'data loaded' "$work/cache.log") kernels were loaded from the image"
grep -q 'data loaded' "$work/cache.log"
if grep 'data saved' "$work/cache.log"; then
    exit 1
fi

echo "== The validator accepts the outputs"
"${run[@]}" "${study[@]}" --env DENO_DIR=/tmp/deno --entrypoint bids-validator-deno "$image" /out --ignoreWarnings
echo "The image passed."
