"""The default call beside a tuned loop of Condat and Vũ: `python -m benchmarks.deblurring`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import describe_machine, duration, header, race, row
from testbed import deblurring
from testbed.deblurring import condat_vu

SIDES, ACCURACY = (128, 256), 1e-5
STEP_SIZES, ROUND, MOST = (0.1, 0.3, 1.0), 200, 8000


def value(image, blur, seen):
    with jax.enable_x64(True):
        image, seen = (jnp.asarray(np.array(v, float)) for v in (image, seen))
        return float(deblurring.objective(image, blur, seen))


def tuned(blur, seen, goal):
    """The dual step size that reaches the value `goal` first, and its iterations."""
    states = dict.fromkeys(STEP_SIZES)
    for iterations, sigma in itertools.product(range(ROUND, MOST, ROUND), STEP_SIZES):
        states[sigma] = condat_vu(blur, seen, sigma, ROUND, states[sigma])
        if value(states[sigma][0], blur, seen) <= goal:
            return sigma, iterations
    raise AssertionError("no step size reached the goal")


def compare(name, side):
    blur = deblurring.BLURS[name]
    seen = deblurring.picture(side, blur)
    least = value(condat_vu(blur, seen, 0.3, MOST)[0], blur, seen)
    settings = tuned(blur, seen, least * (1 + ACCURACY))
    calls = {key: functools.partial(f, blur, seen) for key, f in deblurring.SPELLINGS.items()}
    timings = race(calls | {"loop": lambda: condat_vu(blur, seen, *settings)}, seconds=1)
    loop = timings.pop("loop").warm
    for index, (spelling, (first, warm, found)) in enumerate(timings.items()):
        error = value(found.x, blur, seen) / least - 1
        assert found.converged and error <= ACCURACY
        cells = ("", "") if index else (f"{name}, {side}", f"{duration(loop)}, {settings[1]:,}")
        row(
            *cells,
            spelling,
            found.stats.steps,
            f"{error:.0e}",
            duration(first),
            duration(warm),
            f"{warm / loop:.1f}",
        )


def main():
    describe_machine()
    header(
        "Blur, side",
        "Loop: time, iterations",
        "Spelling",
        "Steps",
        "Error",
        "First call",
        "Warm",
        "Ours ÷ loop",
    )
    for name, side in itertools.product(deblurring.BLURS, SIDES):
        compare(name, side)


if __name__ == "__main__":
    main()
