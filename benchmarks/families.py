"""A peer is a family of calls that return (x, y), one for each setting. Find the best of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from benchmarks.timing import best_times, once

TOL = 1e-8
_COMPILATION = 1.5  # seconds that a first call may spend on it
_QUICK = 0.5  # seconds; longer calls are not worth timing with other numbers of threads


class Ladder(list):
    """A family from its loosest setting to its tightest: the first that is accurate is the best."""


def ladder(call, settings):
    return Ladder(functools.partial(call, setting) for setting in settings)


class Entry(NamedTuple):
    name: str
    call: Callable
    error: float
    first: float


def _tried(name, family, error):
    for call in family:
        seconds, answer = once(call)
        finite = answer[0] is not None and np.isfinite(answer[0]).all()
        miss = np.nan_to_num(error(*answer), nan=np.inf) if finite else np.inf
        yield Entry(name, call, miss, seconds)
        if isinstance(family, Ladder) and miss <= TOL:
            return


def on_one_thread(call):
    """Small products are often quicker so, and NumPy's and SciPy's threads hinder each other."""
    pools = ThreadpoolController()

    def limited():
        with pools.limit(limits=1, user_api="blas"):
            return call()

    return limited


def best(name, family, error):
    """The quickest call that reaches the accuracy, or else the most accurate."""
    tried = list(_tried(name, family, error))
    accurate = [entry for entry in tried if entry.error <= TOL]
    if not accurate:
        return min(tried, key=lambda entry: entry.error)
    cutoff = 2 * min(entry.first for entry in accurate) + _COMPILATION
    rivals = [entry for entry in accurate if entry.first <= cutoff]
    for entry in [entry for entry in rivals if entry.first <= _QUICK]:
        single = _tried(entry.name, [on_one_thread(entry.call)], error)
        rivals += [other for other in single if other.error <= TOL]
    if len(rivals) == 1:
        return rivals[0]
    times = best_times({entry: entry.call for entry in rivals}, seconds=0.3, rounds=2)
    return min(times, key=times.get)
