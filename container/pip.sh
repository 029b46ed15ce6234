#!/bin/sh
# pip inside the image build: pinned, and offline if wheels were given.
set -eu
if ls /wheels/*.whl >/dev/null 2>&1; then
    export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
fi
exec /opt/bids_qmri/bin/pip --quiet --no-cache-dir --disable-pip-version-check "$@" --constraint /wheels/constraints.txt
