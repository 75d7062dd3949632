"""Marking some of a test's cases."""

import pytest


def swept(cases, *, but, marks=()):
    """The cases, of which CI runs those in `but`, and `make sweep` the others with `marks`."""
    assert set(but) <= set(cases)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if case in but else [pytest.mark.sweep, *marks],
        )
        for case in cases
    ]
