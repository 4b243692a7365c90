"""Press Ctrl-C in a solve that would run for hours, and then go on working."""

import os
import signal
import sys

import jax.numpy as jnp

import minimax_jax as mj


class Terminal:
    """Its user loses patience at the sight of the bar."""

    def write(self, text):
        if "step" in text:
            os.kill(os.getpid(), signal.SIGINT)

    def flush(self):
        pass


signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
game, sys.stderr = mj.problems.matrix_game([[1, 2], [3, 1]]), Terminal()
try:
    game.solve(method=mj.Extragradient(1e-6), max_steps=2**31 - 1, progress=True)
except KeyboardInterrupt:
    print("interrupted", jnp.ones(3).sum())
finally:
    sys.stderr = sys.__stderr__
