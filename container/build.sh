#!/usr/bin/env bash
# Build the image from the last commit with buildah: container/build.sh IMAGE
# With OFFLINE=1 (as root, on Debian) no image is pulled: the base comes from debootstrap, the wheels from the host's
# pip, and the build itself has no network. Both are kept, so a rebuild is quick.
set -euo pipefail
cd "$(dirname "$0")/.."
image=$1
base=localhost/bids_qmri-base
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir "$work/context"
git archive HEAD | tar -x -C "$work/context"
build=(buildah build --layers --tag "$image"
    --build-arg "VERSION=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' "$work/context/bids_qmri/__init__.py")"
    --build-arg "REVISION=$(git rev-parse HEAD)" --build-arg "IMAGE_TAG=$image")

if [ -n "${OFFLINE:-}" ]; then
    if ! podman image exists $base; then
        debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$work/base"
        tar -C "$work/base" --exclude='*.deb' -c . | podman import - $base
    fi
    (cd "$work/context" && python3 container/requirements.py) > "$work/requirements.txt"
    wheels=build/wheels-$(cat "$work/requirements.txt" "$work/context/constraints.txt" | sha256sum | cut -c 1-12)
    if [ ! -d "$wheels" ]; then
        # Wheels are made for the Python that runs pip, and the base has 3.11.
        python3.11 -m pip wheel --quiet --wheel-dir "$work/wheels" -c "$work/context/constraints.txt" \
            -r "$work/requirements.txt" hatchling
        mkdir -p build && rm -rf build/wheels-* && mv "$work/wheels" "$wheels"
    fi
    cp -r "$wheels" "$work/context/wheels"
    build=(unshare --net "${build[@]}" --isolation chroot --pull-never --build-arg BASE_IMAGE=$base)
fi
"${build[@]}" "$work/context"
