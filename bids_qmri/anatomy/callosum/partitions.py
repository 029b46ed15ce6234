"""Geometric partitions of the callosum."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.anatomy.callosum.shape import Shape
from bids_qmri.errors import InputError
from bids_qmri.files import parse_number, read_toml


@dataclass(frozen=True)
class Scheme:
    """Bounds as fractions of the length from the front. `split_genu` cuts the first part in three."""

    bounds: tuple[float, ...]
    names: tuple[str, ...]
    split_genu: bool = False


@dataclass(frozen=True, eq=False)
class Part:
    """The share of each pixel that belongs to a partition, and the columns of its front and back."""

    share: np.ndarray
    front: float
    back: float


def _fraction(value: object) -> float:
    above, slash, below = str(value).partition("/")
    numerator, denominator = parse_number(above), parse_number(below) if slash else 1
    return numerator / denominator if numerator and denominator else np.nan


def _scheme(name: str, table: Any, path: Path) -> Scheme:
    if not (name.isascii() and name.isalnum() and isinstance(table, dict)):
        raise InputError(f"{path}: {name} must be a table named with letters and digits, such as [Thirds].")
    if unknown := sorted(set(table) - {"bounds", "names", "split_genu"}):
        raise InputError(f"{path}: [{name}] has the unknown key {unknown[0]}. Use bounds, names and split_genu.")
    given, split = table.get("bounds"), table.get("split_genu", False)
    bounds = tuple(map(_fraction, given)) if isinstance(given, list) else (np.nan,)
    if len(bounds) > 250 or not (np.diff([0, *bounds, 1]) > 0).all():
        raise InputError(f'{path}: bounds of [{name}] must rise between 0 and 1, such as ["1/3", 0.5]; 250 at most.')
    if not isinstance(split, bool):
        raise InputError(f"{path}: split_genu of [{name}] must be true or false, without quotes.")
    count = len(bounds) + 1 + 2 * split
    names = table.get("names", list(range(1, count + 1)))
    if not isinstance(names, list) or not len(names) == len(set(map(str, names))) == count:
        raise InputError(f"{path}: names of [{name}] must list {count} different names, one for each part.")
    return Scheme(bounds, tuple(map(str, names)), split)


def load_schemes(overrides: Path | None = None) -> dict[str, Scheme]:
    """Witelson, HoferFrahm and Chao, with the schemes of a user's file added or put in their place."""
    paths = [Path(__file__).with_suffix(".toml"), *([overrides] if overrides else [])]
    return {name: _scheme(name, table, path) for path in paths for name, table in read_toml(path).items()}


def partition(shape: Shape, scheme: Scheme) -> list[Part]:
    """The parts in the order of the scheme's names. The border beyond either end belongs to the part at that end."""
    front, back = shape.extreme(1)[0], shape.extreme(-1)[0]
    cuts = [front - bound * (front - back) for bound in scheme.bounds]
    columns, heights = np.indices(shape.nearest.shape)
    bend = shape.line[0] * [1, 0] if shape.inner_bend is None else shape.inner_bend
    if scheme.split_genu:
        cuts.insert(0, max([bend[0], *cuts[:1]]))
    ahead = [np.zeros(columns.shape), *(np.clip(columns + 0.5 - cut, 0, 1) for cut in cuts), np.ones(columns.shape)]
    edges = itertools.pairwise([front, *cuts, back])
    parts = [Part(b - a, *edge) for (a, b), edge in zip(itertools.pairwise(ahead), edges, strict=True)]
    if not scheme.split_genu:
        return parts
    hook = (heights < bend[1]) & (columns > (front + back) / 2)
    outline = np.concatenate(shape.outlines)
    tip = outline[(outline[:, 1] < bend[1]) & (outline[:, 0] > (front + back) / 2), 0].min(initial=cuts[0])
    rostrum = Part(hook * (1 - parts[0].share), cuts[0], tip)
    return [rostrum, parts[0], *(Part(part.share * ~hook, part.front, part.back) for part in parts[1:])]
