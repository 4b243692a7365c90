"""Time contenders in one run, and print Markdown tables."""

import platform
import time
from collections.abc import Callable
from typing import NamedTuple

import jax

_ROUNDS, _PATIENCE = 5, 5
_BURST_CALLS, _BURST_SECONDS = 3, 0.02  # at least; the first call of a burst finds cold caches
_NAP, _MOST_NAPS = 0.01, 30  # OpenBLAS's threads spin for about a tenth of a second


class Timing(NamedTuple):
    first: float
    warm: float
    result: object


def once(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _settle():
    """Wait until no thread is busy: those that spin after a call would slow the next contender."""
    for _ in range(_MOST_NAPS):
        start = time.process_time()
        time.sleep(_NAP)
        if time.process_time() - start < _NAP / 5:
            return


def _burst(call, most_seconds):
    _settle()
    times = [once(call)[0]]
    while (len(times) < _BURST_CALLS or sum(times) < _BURST_SECONDS) and sum(times) < most_seconds:
        times.append(once(call)[0])
    return times


def best_times(calls: dict, seconds: float = 2.0, rounds: int = _ROUNDS) -> dict:
    """Of warm calls, in about so many seconds each. Bursts interleave, so drift hits all alike."""
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            # A slow call gets more time, so that its best is also one of several.
            if sum(times[name]) < seconds * (_PATIENCE if len(times[name]) < _BURST_CALLS else 1):
                times[name] += _burst(call, seconds / rounds)
    return {name: min(times[name]) for name in calls}


def race(calls: dict[str, Callable], seconds: float = 2.0) -> dict[str, Timing]:
    """Each call's first and best later time."""
    first = {name: once(call) for name, call in calls.items()}
    warm = best_times(calls, seconds)
    return {name: Timing(first[name][0], warm[name], first[name][1]) for name in calls}


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def describe_machine():
    device = jax.devices()[0]
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {device.device_kind}")
