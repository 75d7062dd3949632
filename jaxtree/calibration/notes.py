"""A fit's notes say what it chose. Those that may mean a wrong number are marked as warnings."""

import warnings
from collections.abc import Iterable

_MARK = "warning: "


class FitWarning(UserWarning):
    """A fit rests on a weak guess, or has found what no market would show."""


def as_warning(note: str) -> str:
    return _MARK + note


def warnings_among(notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(note.removeprefix(_MARK) for note in notes if note.startswith(_MARK))


def warn_of(notes: Iterable[str], stacklevel: int) -> None:
    for message in warnings_among(notes):
        warnings.warn(message, FitWarning, stacklevel + 1)
