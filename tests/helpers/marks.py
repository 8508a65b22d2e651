"""Marks some of a test's cases as slow."""

import pytest


def sampled(cases, usual):
    """All the cases, for `parametrize`. Those that are not among the usual ones are slow."""
    usual = list(usual)

    def slow(case):
        return pytest.param(*case if isinstance(case, tuple) else (case,), marks=pytest.mark.slow)

    return usual + [slow(case) for case in cases if case not in usual]
