"""The kernels that interpolate: points are first located on a grid, and then its values are combined."""

import numpy as np

from bids_qmri.imaging.cubic import LANES, lagrange_weights, neighbours, weighted_sum
from bids_qmri.parallel import kernel

f32 = np.float32
BLOCK = 256  # points whose places stay in the first-level cache
EDGE = 0.501  # voxels beyond the outermost centres that still lie on the grid
OUTSIDE = -1


@kernel
def locate(
    points: np.ndarray,
    matrix: np.ndarray,
    shape: tuple[int, int, int],
    clamp: bool,
    voxels: np.ndarray,
    parts: np.ndarray,
) -> None:
    """For the voxel coordinates `matrix @ points`: the voxel before each, and how far beyond it the point lies.

    Both results are (3, n). A voxel is `OUTSIDE` along an axis that the point has left, unless it is to be clamped.
    """
    flat = points.reshape(-1)
    for axis in range(3):
        a, b, c, shift = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
        last = shape[axis] - 1.0
        low, high = (-1e300, 1e300) if clamp else (-EDGE, last + EDGE)
        voxel, part = voxels[axis], parts[axis]
        for n in range(len(points)):
            place = a * flat[3 * n] + b * flat[3 * n + 1] + c * flat[3 * n + 2] + shift
            inside = (low <= place) & (place <= high)
            place = place if place > 0 else 0.0
            place = place if place < last else last
            before = np.int32(place)
            voxel[n] = before if inside else OUTSIDE
            part[n] = place - before


@kernel
def _nearest(data: np.ndarray, voxels: np.ndarray, parts: np.ndarray, fill: float, out: np.ndarray) -> None:
    for n in range(len(out)):
        i, j, k = voxels[0, n], voxels[1, n], voxels[2, n]
        if i | j | k < 0:
            for channel in range(data.shape[3]):
                out[n, channel] = fill
            continue
        i, j, k = i + (parts[0, n] >= 0.5), j + (parts[1, n] >= 0.5), k + (parts[2, n] >= 0.5)
        for channel in range(data.shape[3]):
            out[n, channel] = data[i, j, k, channel]


@kernel
def trilinear(data: np.ndarray, voxels: np.ndarray, parts: np.ndarray, fill: float, out: np.ndarray) -> None:
    """The values (n, 1) of a single channel (x, y, z, 1) at located points."""
    flat, values = data.reshape(-1), out.reshape(-1)
    plane, row = data.shape[1] * data.shape[2], data.shape[2]
    for n in range(len(values)):
        i, j, k = voxels[0, n], voxels[1, n], voxels[2, n]
        if i | j | k < 0:
            values[n] = fill
            continue
        u, v, w = parts[0, n], parts[1, n], parts[2, n]
        # Unsigned offsets spare the checks for negative indices. A neighbour of no weight is not read: it may be NaN.
        near = np.uint64(i * plane + j * row + k)
        dx, dy, dz = np.uint64((u > 0) * plane), np.uint64((v > 0) * row), np.uint64(w > 0)
        p, q, r, s = f32(flat[near]), f32(flat[near + dy]), f32(flat[near + dx]), f32(flat[near + dx + dy])
        p += w * (flat[near + dz] - p)
        q += w * (flat[near + dy + dz] - q)
        r += w * (flat[near + dx + dz] - r)
        s += w * (flat[near + dx + dy + dz] - s)
        p += v * (q - p)
        values[n] = p + u * (r + v * (s - r) - p)


@kernel
def _many_channels(
    data: np.ndarray, voxels: np.ndarray, parts: np.ndarray, cubic: bool, fill: float, out: np.ndarray
) -> None:
    nx, ny, nz, channels = data.shape
    flat, plane, line = data.reshape(-1), ny * nz * channels, nz * channels
    row, sums = np.zeros(4 * channels + LANES, f32), np.empty(out.size + LANES, f32)

    # As a kernel of its own, this would count references to its arrays at every point.
    def combine(offsets: tuple, weights: tuple, target: int) -> None:
        """Put one point's weighted neighbours, given per axis, into `sums` from `target` on."""
        (ox, oy, oz), (wx, wy, wz) = offsets, weights
        if ox[-1] + oy[-1] + oz[-1] + channels + LANES > len(flat):  # spare lanes would read beyond the array
            for channel in range(channels):
                total = f32(0)
                for a in range(len(ox)):
                    for b in range(len(oy)):
                        for c in range(len(oz)):
                            total += wx[a] * wy[b] * wz[c] * flat[ox[a] + oy[b] + oz[c] + channel]
                sums[target + channel] = total
        elif len(oz) == 2:
            for lane in range(0, channels, LANES):
                weighted_sum(flat, lane, offsets, weights, sums, target + lane)  # type: ignore[call-arg]
        else:  # the four neighbours along z lie side by side, so x and y are summed for all of them at once
            for lane in range(0, oz[-1] - oz[0] + channels, LANES):
                weighted_sum(flat, oz[0] + lane, (ox, oy), (wx, wy), row, lane)  # type: ignore[call-arg]
            for lane in range(0, channels, LANES):
                weighted_sum(row, lane - oz[0], (oz,), (wz,), sums, target + lane)  # type: ignore[call-arg]

    for n in range(len(out)):
        i, j, k = np.int64(voxels[0, n]), np.int64(voxels[1, n]), np.int64(voxels[2, n])
        u, v, w = parts[0, n], parts[1, n], parts[2, n]
        if i | j | k < 0:
            for channel in range(channels):
                sums[n * channels + channel] = fill
        elif cubic:
            around = neighbours(i, nx, plane), neighbours(j, ny, line), neighbours(k, nz, channels)
            combine(around, (lagrange_weights(u), lagrange_weights(v), lagrange_weights(w)), n * channels)
        else:
            beside = (
                (i * plane, (i + (u > 0)) * plane),
                (j * line, (j + (v > 0)) * line),
                (k * channels, (k + (w > 0)) * channels),
            )
            combine(beside, ((f32(1) - u, u), (f32(1) - v, v), (f32(1) - w, w)), n * channels)
    values = out.reshape(-1)
    for n in range(len(values)):
        values[n] = sums[n]


@kernel
def interpolate(
    data: np.ndarray, points: np.ndarray, matrix: np.ndarray, order: int, fill: float, clamp: bool, out: np.ndarray
) -> None:
    """Sample 4D data (channels last) at the voxel coordinates `matrix @ points`."""
    voxels, parts = np.empty((3, BLOCK), np.int32), np.empty((3, BLOCK), f32)
    for first in range(0, len(points), BLOCK):
        locate(points[first : first + BLOCK], matrix, data.shape[:3], clamp, voxels, parts)
        values = out[first : first + BLOCK]
        if order == 0:
            _nearest(data, voxels, parts, fill, values)
        elif order == 1 and data.shape[3] == 1:
            trilinear(data, voxels, parts, fill, values)
        else:
            _many_channels(data, voxels, parts, order == 3, fill, values)
