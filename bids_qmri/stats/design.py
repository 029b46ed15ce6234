"""A linear model from a formula and a table of subjects. The formula is parsed, never evaluated."""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.files import parse_number

Row = Mapping[str, str]
Term = tuple[str, ...]
MISSING_WORDS = {"", "n/a", "na", "nan", "#n/a", "null", "-", ".", "?"}
REFERENCE_WORDS = {"control", "controls", "ctrl", "hc", "healthy", "placebo", "sham"}
LEAST_FREEDOM = 2
MAX_INTERACTION = 4


@dataclass(frozen=True, eq=False)
class Design:
    """The columns under test and the others (intercept included), for the table rows whose indices are `rows`.

    `label` names the test in file names, `meaning` says what the effect is, and `notes` are warnings for the user.
    """

    tested: np.ndarray
    nuisance: np.ndarray
    rows: tuple[int, ...]
    label: str
    meaning: str
    notes: tuple[str, ...] = ()

    @property
    def matrix(self) -> np.ndarray:
        return np.hstack([self.tested, self.nuisance])

    @property
    def statistic(self) -> str:
        """`t` for a test of one column, else `F`."""
        return "t" if self.tested.shape[1] == 1 else "F"

    @property
    def degrees_of_freedom(self) -> int:
        """Of the residuals."""
        return len(self.rows) - self.matrix.shape[1]


def _column(text: str, columns: Sequence[str], source: str) -> tuple[str, bool]:
    """The column that a word of the formula names, and whether C() makes it categorical."""
    wrapped = re.fullmatch(r"C\((.*)\)", text.strip())
    name = (wrapped[1] if wrapped else text).strip()
    matches = [name] if name in columns else [column for column in columns if column.lower() == name.lower()]
    if len(matches) != 1:
        near = difflib.get_close_matches(name, columns, 1)
        hint = f"Did you mean {near[0]}?" if near else f"Its columns are {', '.join(columns)}."
        raise InputError(f"{source} has no column {name!r:.60}. {hint} Join names with +, * or :, as in 'group + age'.")
    return matches[0], bool(wrapped)


def _parse_model(model: str, columns: Sequence[str], source: str) -> tuple[list[Term], set[str]]:
    terms: dict[Term, None] = {}
    categorical: set[str] = set()
    for part in model.strip().removeprefix("~").split("+"):
        if part.strip() == "1":
            continue
        if len(re.findall("[*:]", part)) >= MAX_INTERACTION:
            raise InputError(f"--model: an interaction may join at most {MAX_INTERACTION} columns.")
        factors = [[_column(word, columns, source) for word in factor.split(":")] for factor in part.split("*")]
        categorical.update(name for factor in factors for name, wrapped in factor if wrapped)
        for count in range(1, len(factors) + 1):
            for chosen in itertools.combinations(factors, count):
                terms[tuple(sorted(name for factor in chosen for name, _ in factor))] = None
    for term in terms:
        for lower in itertools.combinations(term, len(term) - 1):
            if lower and lower not in terms:
                raise InputError(f"--model has {':'.join(term)} without {':'.join(lower)}. Write {' * '.join(term)}.")
    return sorted(terms, key=len), categorical


def _numbers(name: str, cells: list[str], source: str, notes: list[str]) -> np.ndarray | None:
    """The column as numbers, or None if it holds labels. Anything in between is refused."""
    if sum(bool(re.match(r"[<>~]?\s*[-+−]?[.,]?\d", cell)) for cell in cells) * 2 < len(cells):
        return None
    commas = [cell for cell in cells if "," in cell]
    decimal_comma = any(not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    numbers = [parse_number((cell.replace(",", ".") if decimal_comma else cell).replace("−", "-")) for cell in cells]
    if None in numbers:
        raise InputError(
            f"{source}: {name} holds {cells[numbers.index(None)]!r:.40}, which is not a plain number. Write numbers "
            f"without units or thousands separators and n/a for missing ones, or C({name}) in --model for labels."
        )
    if commas:
        notes.append(f"The commas in {name} were read as decimal points.")
    values = np.array(numbers, float)
    if 2 < len(set(numbers)) <= min(6, len(cells) // 2) and (values == values.round()).all():
        notes.append(f"{name} is taken as a quantity. If its numbers are labels, write C({name}) in --model.")
    return values


def _levels(name: str, cells: list[str], notes: list[str]) -> list[str]:
    """The labels, the reference first. Spellings that differ only in case are one label."""
    spellings = {cell.casefold(): cell for cell in reversed(cells)}
    if len(spellings) < len(set(cells)):
        notes.append(f"Labels of {name} that differ only in upper and lower case were taken as one.")
    if single := [spellings[key] for key, count in Counter(cell.casefold() for cell in cells).items() if count == 1]:
        notes.append(f"Only one subject has {name} = {', '.join(single)}. Check the spelling.")
    return [spellings[key] for key in sorted(spellings, key=lambda key: (key not in REFERENCE_WORDS, key))]


def _compared_first(levels: list[str], compared: str, name: str) -> list[str]:
    """The levels reordered for `name[a,b]`: b, a, then the rest."""
    known = {level.casefold(): level for level in levels}
    wanted = [known.get(word.strip().casefold(), "") for word in compared.split(",")]
    if len(wanted) != 2 or "" in wanted or wanted[0] == wanted[1]:
        raise InputError(f"--test {name}[a,b] compares two different labels out of {', '.join(levels)}.")
    return [wanted[1], wanted[0], *(level for level in levels if level not in wanted)]


def _complete_rows(rows: Sequence[Row], names: Sequence[str], source: str, notes: list[str]) -> list[int]:
    subjects = [row.get("participant_id") or f"row {index + 1}" for index, row in enumerate(rows)]
    if repeated := [subject for subject, count in Counter(subjects).items() if count > 1]:
        raise InputError(
            f"{source} has {repeated[0]} more than once. Repeated measures are not independent: keep one per subject."
        )
    used = []
    for index, row in enumerate(rows):
        if lacking := [name for name in names if row.get(name, "").strip().lower() in MISSING_WORDS]:
            notes.append(f"{subjects[index]} is left out of the model: {source} gives no {' or '.join(lacking)}.")
        else:
            used.append(index)
    return used


def _check_estimable(blocks: Mapping[Term, np.ndarray], source: str) -> None:
    subjects, width = len(blocks[()]), sum(block.shape[1] for block in blocks.values())
    if subjects < width + LEAST_FREEDOM:
        raise InputError(
            f"--model has {width} parameters and needs at least {width + LEAST_FREEDOM} subjects with complete rows in "
            f"{source}, but there are {subjects}. Simplify the model."
        )
    matrix = np.empty((subjects, 0))
    for term, block in blocks.items():
        matrix = np.hstack([matrix, block / np.maximum(np.linalg.norm(block, axis=0), 1e-300)])
        if np.linalg.matrix_rank(matrix, 1e-7) < matrix.shape[1]:
            raise InputError(
                f"The design is rank-deficient: in {source}, {':'.join(term)} follows from the terms before it, or a "
                "combination of labels has no subject. Take it out of --model."
            )


def _meaning(term: Term, levels: Mapping[str, list[str]], width: int, terms: Sequence[Term]) -> str:
    if width > 1:
        effect = "largest minus the smallest adjusted mean" if len(term) == 1 else "range of its coefficients and zero"
        return f"F test of any difference with {':'.join(term)}. The effect is the {effect}."
    parts = [f"for {n} = {levels[n][1]} minus {levels[n][0]}" if n in levels else f"per unit of {n}" for n in term]
    text = f"The effect is the change of the map {', '.join(parts)}."
    if len(term) == 1:
        name = term[0]
        higher = f"in {levels[name][1]} than in {levels[name][0]}" if name in levels else f"with higher {name}"
        text += f" Positive means higher values {higher}."
    if others := sorted({name for other in terms if set(term) < set(other) for name in other} - set(term)):
        text += f" It holds at the average of {' and '.join(others)}."
    return text


def build_design(rows: Sequence[Row], model: str, test: str, source_name: str) -> Design:
    """The design for one row per subject. Rows that lack a value of the model are left out, with a note.

    `model` joins columns with `+`, `*` and `:`; `C(site)` makes numbers labels. `test` is one of its terms, or
    `group[a,b]` for label a minus label b. Quantities are centred and labels are coded to sum to zero, so that a main
    effect keeps its meaning beside an interaction.
    """
    columns = list(dict.fromkeys(name for row in rows for name in row))
    terms, categorical = _parse_model(model, columns, source_name)
    pair = re.fullmatch(r"([^:]+)\[(.*)\]", test.strip())
    tested = tuple(sorted(_column(word, columns, source_name)[0] for word in (pair[1] if pair else test).split(":")))
    if tested not in terms:
        raise InputError(f"--test {test} is not a term of --model. Choose from {', '.join(map(':'.join, terms))}.")
    notes: list[str] = []
    names = [term[0] for term in terms if len(term) == 1]
    used = _complete_rows(rows, names, source_name, notes)
    coded, levels = {}, {}
    for name in names:
        cells = [rows[index][name].strip() for index in used]
        compared = pair[2] if pair and tested == (name,) else None
        numbers = None if name in categorical or compared else _numbers(name, cells, source_name, notes)
        if len({cell.casefold() for cell in cells} if numbers is None else set(numbers)) < 2:
            raise InputError(
                f"{source_name}: {name} does not vary among the {len(used)} subjects with complete rows. "
                "Fill in the table, or take it out of --model."
            )
        if numbers is not None:
            coded[name] = (numbers - numbers.mean())[:, None]
            continue
        found = _levels(name, cells, notes)
        levels[name] = found = found if compared is None else _compared_first(found, compared, name)
        coded[name] = np.array([[c.casefold() == level.casefold() for level in found[1:]] for c in cells]) - 1 / len(
            found
        )
    blocks: dict[Term, np.ndarray] = {(): np.ones((len(used), 1))}
    for term in terms:
        blocks[term] = (blocks[term[:-1]][:, :, None] * coded[term[-1]][:, None]).reshape(len(used), -1)
    _check_estimable(blocks, source_name)
    block = blocks.pop(tested)
    width = 1 if pair else block.shape[1]
    nuisance = np.hstack([*blocks.values(), block[:, width:]])
    label = "-".join(re.findall(r"\w+", re.sub(r"\bC\(", "", test))) or "test"
    return Design(block[:, :width], nuisance, tuple(used), label, _meaning(tested, levels, width, terms), tuple(notes))
