"""Many checked deals, held key by key."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxtree.io.deals.value_readers import Checked


@dataclass(frozen=True)
class Shaped:
    """The form of a value that is a number, or a regular list of them."""

    shape: tuple[int, ...]


@dataclass
class Field:
    """What each deal has for one key.

    The *form* of a value is what deals must share to be priced together: the shape of numbers,
    and any other value itself. A deal without the key has the form None, whose code is 0.

    Attributes:
        codes: for each deal, the index of its form in `forms`.
        starts: for each deal with numbers, where they begin in `numbers`.
    """

    codes: np.ndarray
    starts: np.ndarray
    forms: list[Hashable] = field(default_factory=lambda: [None])
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def absent(cls, deals: int) -> "Field":
        return cls(np.zeros(deals, np.int32), np.zeros(deals, np.int64))

    @property
    def given(self) -> np.ndarray:
        return self.codes > 0

    def copy(self) -> "Field":
        return replace(self, codes=self.codes.copy(), starts=self.starts.copy())

    def put(
        self, rows: np.ndarray, values: Sequence["Checked | None"], choices: np.ndarray
    ) -> None:
        """Give the deal `rows[i]` the value `values[choices[i]]`."""
        forms, starts, numbers = [], [], []
        for value in values:
            shape = _shape(value)
            forms.append(value if shape is None else Shaped(shape))
            starts.append(len(self.numbers) + len(numbers))
            if shape is not None:
                numbers += _flat(value)
        self.codes[rows] = self._codes_of(forms)[choices]
        self.starts[rows] = np.array(starts, np.int64)[choices]
        self.numbers = np.append(self.numbers, numbers)

    def put_numbers(self, rows: np.ndarray, numbers: np.ndarray) -> None:
        """Give the deal `rows[i]` the value `numbers[i]`."""
        shape = numbers.shape[1:]
        self.codes[rows] = self._codes_of([Shaped(shape)])
        self.starts[rows] = len(self.numbers) + math.prod(shape) * np.arange(len(rows))
        self.numbers = np.append(self.numbers, numbers)

    def _codes_of(self, forms: list[Hashable]) -> np.ndarray:
        known = {form: code for code, form in enumerate(self.forms)}
        codes = [known.setdefault(form, len(known)) for form in forms]
        self.forms = list(known)
        return np.array(codes, np.int32)

    def form(self, row: int) -> Any:
        """Its type is that of the key's reader, or `Shaped`."""
        return self.forms[self.codes[row]]

    def value(self, row: int) -> Any:
        """One deal's, as its reader gave it."""
        form = self.form(row)
        return (
            _tuples(self.stacked(np.array([row]))[0].tolist()) if isinstance(form, Shaped) else form
        )

    def stacked(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of some deals of one form, with the deals as the first axis."""
        shape = self.form(rows[0]).shape
        return self.numbers[self.starts[rows, None] + np.arange(math.prod(shape))].reshape(
            len(rows), *shape
        )

    def is_among(self, *words: str, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.array([form in words for form in self.forms])[self.codes[rows]]


def cases(rows: np.ndarray, columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One of `rows` for each combination of the columns' entries, and which each of them has."""
    examples, choices = rows[:1], np.zeros(len(rows), np.int64)
    for column in (column[rows] for column in columns):
        if (column != column[:1]).any():
            pairs = choices * len(rows) + np.unique(column, return_inverse=True)[1]
            _, first, choices = np.unique(pairs, return_index=True, return_inverse=True)
            examples = rows[first]
    return examples, choices


def _tuples(value: object) -> object:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _flat(value: object) -> list[object]:
    return [x for item in value for x in _flat(item)] if isinstance(value, tuple) else [value]


def _shape(value: object) -> tuple[int, ...] | None:
    if not isinstance(value, tuple):
        return () if isinstance(value, float) else None
    shapes = set(map(_shape, value)) or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


@dataclass
class Deals:
    """The deals of a file or a frame.

    Attributes:
        errors: for each deal, None or what is wrong with it.
        lines: where each deal stands, if its file has a deal to a line or row; `unit` says which.
        ids: gives the deals' names, which a long book seldom needs.
        notes: what was assumed.
    """

    fields: dict[str, Field]
    errors: np.ndarray
    lines: np.ndarray | None
    ids: Callable[[], list[object]]
    unit: str = "line"
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Checked]]) -> "Deals":
        """Numbered from 1, and with no errors."""
        fields = {}
        for key in dict.fromkeys(key for record in records for key in record):
            rows = [row for row, record in enumerate(records) if key in record]
            fields[key] = Field.absent(len(records))
            fields[key].put(np.array(rows), [records[r][key] for r in rows], np.arange(len(rows)))
        errors = np.full(len(records), None, object)
        return cls(fields, errors, None, lambda: list(range(1, len(records) + 1)))

    def __len__(self) -> int:
        return len(self.errors)

    def with_settings(self, methods: list[str], steps: int | None, scheme: str | None) -> "Deals":
        """Each deal once for each method. What is given takes the place of the deals' own."""
        deals = self.part(np.arange(len(self)).repeat(len(methods))) if methods[1:] else self
        fields, rows = dict(deals.fields), np.arange(len(deals))
        for key, values in {"method": methods, "steps": [steps], "scheme": [scheme]}.items():
            if values and None not in values:
                fields[key] = Field.absent(len(rows))
                fields[key].put(rows, values, rows % len(values))
        return replace(deals, fields=fields)

    def part(self, rows: np.ndarray) -> "Deals":
        fields = {
            key: replace(own, codes=own.codes[rows], starts=own.starts[rows])
            for key, own in self.fields.items()
        }
        return replace(
            self,
            fields=fields,
            errors=self.errors[rows],
            lines=None if self.lines is None else self.lines[rows],
            ids=lambda: np.fromiter(self.ids(), object)[rows].tolist(),
        )


class Overlay:
    """Values from elsewhere for some deals, and the cells of their own that are then not read.

    Attributes:
        may_be_blank: the deals in which even an empty rate is no fault.
        replaced: once it is applied, the keys for which some deal had a value of its own.
    """

    def __init__(self, deals: int) -> None:
        self.hidden = defaultdict(lambda: np.zeros(deals, bool))
        self.giving_way = defaultdict(lambda: np.zeros(deals, bool))
        self.values: list[tuple[str, np.ndarray, Any]] = []
        self.errors, self.may_be_blank = np.full(deals, None, object), np.zeros(deals, bool)
        self.replaced: set[str] = set()

    def hide(self, keys: Iterable[str], rows: np.ndarray) -> None:
        for key in keys:
            self.hidden[key][rows] = True

    def replace(self, keys: Sequence[str], rows: np.ndarray) -> None:
        self.hide(keys, rows)
        for key in keys:
            self.giving_way[key][rows] = True

    def put(self, key: str, rows: np.ndarray, value: object) -> None:
        self.values.append((key, rows, value))

    def apply(self, fields: dict[str, Field], errors: np.ndarray) -> None:
        for key in self.hidden.keys() & fields.keys():
            if (fields[key].given & self.giving_way[key]).any():
                self.replaced.add(key)
            fields[key].codes[self.hidden[key]] = 0
        for key, rows, value in self.values:
            own = fields.setdefault(key, Field.absent(len(errors)))
            own.put(rows, [value], np.zeros(len(rows), int))
        errors[self.errors.astype(bool)] = self.errors[self.errors.astype(bool)]
