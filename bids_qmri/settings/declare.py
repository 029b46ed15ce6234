"""How a field of a frozen dataclass becomes a flag, a TOML key and a line of the manual."""

import argparse
import dataclasses
import difflib
import enum
import functools
import os
import types
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from bids_qmri.errors import InputError
from bids_qmri.files import parse_number, read_toml

SettingsT = TypeVar("SettingsT")
# By a time's metavar: its unit, the unit that users mistake it for, and what one of those is worth.
TIME_UNITS = {"SECONDS": ("seconds", "milliseconds", 1e-3), "MS": ("milliseconds", "seconds", 1e3)}


class Stage(enum.Flag):
    """The kinds of job. A job runs again when a setting that is declared for its stage changes."""

    NONE = 0
    MAPS = enum.auto()  # every job of the participant level
    SEGMENTATION = enum.auto()  # of maps that reach the group level without tissue classes
    STUDY_TEMPLATE = enum.auto()
    VISITS = enum.auto()
    NORMALISATION = enum.auto()
    SUMMARY = enum.auto()
    TEST = enum.auto()


def _plain(value: Any) -> Any:
    """Python's own numbers, lists and paths in place of those of NumPy, pandas and other libraries."""
    if isinstance(value, os.PathLike):
        return Path(value)
    return value.tolist() if hasattr(value, "tolist") else value


@dataclasses.dataclass(frozen=True)
class Option:
    """Everything that is declared about one setting."""

    name: str
    default: Any
    kind: type
    many: bool
    help: str
    group: str = "Options"
    choices: Sequence[str] = ()
    aliases: Sequence[str] = ()
    metavar: str | None = None
    limits: tuple[float, float] | None = None
    lengths: Sequence[int] = ()
    parse: Callable[[Any], Any] | None = None
    bare: float | None = None  # what the flag means without a value, and what `true` means in a file
    lone: bool = False  # whether one of many values stands alone, not in a tuple
    stages: Stage = Stage.MAPS  # the jobs that read it

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def convert(self, value: Any, origin: str) -> Any:
        """The typed and checked value; `origin` names the flag, or the file and key, in errors."""
        value = _plain(value)
        if not self.many:
            return self._convert_one(value, origin)
        values = [*map(_plain, value)] if isinstance(value, list | tuple | range) else [value]
        if (values or self.default) and self.lengths and len(values) not in self.lengths:
            raise InputError(f"{origin} takes {' or '.join(map(str, self.lengths))} values, not {len(values)}.")
        converted = tuple(self._convert_one(item, origin) for item in values)
        return converted[0] if self.lone and len(converted) == 1 else converted

    def _unit_advice(self, number: float | None) -> str:
        """The end of a refusal: a time's unit, and the value to write if it was given in the other one."""
        if self.metavar not in TIME_UNITS:
            return "."
        unit, mistaken, factor = TIME_UNITS[self.metavar]
        if number and self.limits and self.limits[0] <= number * factor <= self.limits[1]:
            return f", in {unit}. If those are {mistaken}, write {number * factor:g}."
        return f", in {unit}."

    def _convert_one(self, value: Any, origin: str) -> Any:
        given = value
        try:
            value = self.parse(value) if self.parse else value
        except InputError as expected:
            raise InputError(f"{origin} is {given!r}; {expected}.") from None
        if self.bare is not None and isinstance(value, bool):
            value = self.bare if value else self.default
        if self.kind is bool:
            if str(value).strip().lower() not in ("true", "false"):
                raise InputError(f"{origin} is {given!r}; write true or false.")
            return str(value).strip().lower() == "true"
        if self.kind in (int, float):
            number = parse_number(value)
            if number is None or (self.kind is int and number != int(number)):
                wanted = "whole number" if self.kind is int else "number"
                raise InputError(f"{origin} is {given!r}; write a {wanted}{self._unit_advice(None)}")
            if self.limits and not self.limits[0] <= number <= self.limits[1]:
                allowed = f"{self.limits[0]:g} to {self.limits[1]:g}"
                raise InputError(f"{origin} is {given}; choose a value from {allowed}{self._unit_advice(number)}")
            return self.kind(number)
        if not isinstance(value, str | Path):
            raise InputError(f"{origin} is {given!r}; write text, in quotes.")
        if self.kind is Path:
            return Path(os.path.expanduser(value))  # noqa: PTH111  (Path.expanduser raises for an unknown user)
        if not self.choices:
            return self.kind(value)
        for choice in self.choices:
            if choice.lower() == str(value).strip().lower():
                return choice
        raise InputError(f"{origin} is {given!r}; choose from {', '.join(self.choices)}.")


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare a setting as a dataclass field; `details` are the optional fields of `Option`.

    The annotation gives the type: bool, int, float, str or Path, `X | None`, or `tuple[X, ...]`.
    """
    return dataclasses.field(default=default, metadata={"help": help, **details})


@functools.cache
def _as_option(field: dataclasses.Field[Any]) -> Option:
    kind: Any = field.type
    if isinstance(kind, types.UnionType):
        kind = typing.get_args(kind)[0]
    many = typing.get_origin(kind) is tuple
    return Option(field.name, field.default, typing.get_args(kind)[0] if many else kind, many, **field.metadata)


def options(settings_class: type) -> Iterator[Option]:
    """The settings that a class declares."""
    return map(_as_option, dataclasses.fields(settings_class))


def describe(setting: Option) -> str:
    """The help text with the default."""
    if setting.default in (None, (), "") or setting.kind is bool:
        return setting.help
    values = setting.default if setting.many else [setting.default]
    return f"{setting.help} (default: {' '.join(f'{v:g}' if isinstance(v, float) else str(v) for v in values)})"


def add_options(parser: argparse.ArgumentParser, settings_class: type) -> None:
    """Add a flag for each setting, and `--config`. Underscores may stand for hyphens."""
    groups: dict[str, Any] = {}
    for setting in options(settings_class):
        if setting.group not in groups:
            groups[setting.group] = parser.add_argument_group(setting.group)
        how: dict[str, Any] = {"dest": setting.name, "default": argparse.SUPPRESS}
        if setting.kind is bool:
            how["action"] = "store_true"
        else:
            fallback = {Path: "FILE", int: "N", float: "X"}.get(setting.kind, "NAME")
            how["metavar"] = setting.metavar or "|".join(setting.choices) or fallback
            how |= {"nargs": "+", "action": "extend"} if setting.many else {}
            how |= {} if setting.bare is None else {"nargs": "?", "const": setting.bare}
        groups[setting.group].add_argument(setting.flag, help=describe(setting).replace("%", "%%"), **how)
        if hidden := sorted({f"--{setting.name}", *setting.aliases} - {setting.flag}):
            groups[setting.group].add_argument(*hidden, help=argparse.SUPPRESS, **how)
    parser.add_argument("--config", type=Path, metavar="FILE.toml", help="settings by their flag names; flags win")


def _suggestion(name: str, declared: Mapping[str, Option], separator: str) -> str:
    near = difflib.get_close_matches(name.lower(), declared, 1)
    return f"Did you mean {near[0].replace('_', separator)}?" if near else "--help lists the names."


def read_settings_file(settings_class: type, path: Path) -> dict[str, Any]:
    """Checked values from a TOML file. Relative paths in it start from its folder."""
    declared = {setting.name: setting for setting in options(settings_class)}
    values = {}
    for key, value in read_toml(path).items():
        name = key.strip().replace("-", "_")
        name = next((each.name for each in declared.values() if f"--{key.strip()}" in each.aliases), name)
        if name not in declared:
            raise InputError(f"{path}: {key} is not a setting. {_suggestion(name, declared, '-')}")
        setting = declared[name]
        values[name] = setting.convert(value, f"{path}: {key}")
        if setting.kind is Path:
            given = values[name]
            values[name] = tuple(path.parent / p for p in given) if isinstance(given, tuple) else path.parent / given
    return values


def with_values(settings: SettingsT, values: Mapping[str, object]) -> SettingsT:
    """The settings with some replaced by keyword arguments, which are checked like flags."""
    declared = {setting.name: setting for setting in options(type(settings))}
    aliases = {alias[2:].replace("-", "_"): each.name for each in declared.values() for alias in each.aliases}
    values = {aliases.get(name, name): value for name, value in values.items()}
    for name in values.keys() - declared.keys():
        raise InputError(f"{name} is not a setting. {_suggestion(name, declared, '_')}")
    converted = {
        name: value if value is None else declared[name].convert(value, name) for name, value in values.items()
    }
    return dataclasses.replace(settings, **converted)  # type: ignore[type-var]


def from_arguments(settings_class: type[SettingsT], args: argparse.Namespace) -> SettingsT:
    """Settings from the flags, then the `--config` file, then the defaults."""
    values = read_settings_file(settings_class, args.config) if args.config else {}
    for setting in options(settings_class):
        if hasattr(args, setting.name):
            values[setting.name] = setting.convert(getattr(args, setting.name), setting.flag)
    return settings_class(**values)


def as_record(settings: Any) -> Mapping[str, Any]:
    """The settings under their TOML keys. Files appear by name alone, so that no local path is published."""
    record = {}
    for setting in options(type(settings)):
        value = getattr(settings, setting.name)
        if value is not None and value != ():
            many = isinstance(value, tuple | list)
            items = [v.name if isinstance(v, Path) else v for v in (value if many else [value])]
            record[setting.flag[2:]] = items if many else items[0]
    return record
