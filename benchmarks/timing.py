"""Time contenders in one run, and print Markdown tables."""

import platform
import time
from collections.abc import Callable
from typing import NamedTuple

import jax

_MOST_ROUNDS = 15


class Timing(NamedTuple):
    first: float
    warm: float
    result: object


def once(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(calls: dict[str, Callable], seconds: float = 2.0) -> dict[str, Timing]:
    """Each call's first and best later time. Rounds interleave, so drift hits all alike."""
    first = {name: once(call) for name, call in calls.items()}
    warm = {name: [] for name in calls}
    for _ in range(_MOST_ROUNDS):
        for name, call in calls.items():
            if sum(warm[name]) < seconds:
                warm[name].append(once(call)[0])
    return {name: Timing(first[name][0], min(warm[name]), first[name][1]) for name in calls}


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
