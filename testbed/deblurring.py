"""Deblurring by total variation, in the ways that people write it, and a loop to compare with."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import minimax_jax as mj

WEIGHT, NOISE = 0.01, 0.02
_TAPS = np.exp(-(np.arange(-3.0, 4) ** 2) / 4.5)
KERNEL = np.outer(_TAPS, _TAPS) / _TAPS.sum() ** 2


def by_fft(image):
    padded = np.zeros(image.shape, image.dtype)
    padded[:7, :7] = KERNEL
    response = np.fft.rfft2(np.roll(padded, (-3, -3), (0, 1))).real.astype(image.dtype)
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * response, image.shape)


def by_convolution(image):
    kernel = KERNEL.astype(image.dtype)[None, None]
    return lax.conv(image[None, None], kernel, (1, 1), "SAME")[0, 0]


BLURS = {"FFT": by_fft, "convolution": by_convolution}


def slopes(image):
    down, across = jnp.diff(image, axis=0), jnp.diff(image, axis=1)
    return jnp.stack([jnp.pad(down, ((0, 1), (0, 0))), jnp.pad(across, ((0, 0), (0, 1)))])


def picture(side, blur):
    """A disc, a bar and a ramp, blurred and noisy."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    sharp = 0.6 * (np.hypot(u + 0.2, v) < 0.5) + 0.3 * (abs(u - 0.4) < 0.15) + 0.1 * (v + 1) / 2
    noise = NOISE * np.random.default_rng(0).normal(size=sharp.shape)
    return blur(jnp.asarray(sharp)) + jnp.asarray(noise)


def misfit(image, blur, seen):
    return jnp.sum((blur(image) - seen) ** 2) / 2


def objective(image, blur, seen):
    return misfit(image, blur, seen) + WEIGHT * jnp.linalg.norm(slopes(image), axis=0).sum()


def _by_duals(radius, blur, seen, **options):
    def f(image, dual, seen):
        return misfit(image, blur, seen) + WEIGHT / radius * jnp.sum(dual * slopes(image))

    dual, discs = jnp.zeros((2, *seen.shape), seen.dtype), mj.Ball(radius, axis=0)
    return mj.minimax_solve(f, seen, dual, (seen,), y_set=discs, **options)


def _by_norms(blur, seen, **options):
    return mj.minimize(lambda image, seen: objective(image, blur, seen), seen, (seen,), **options)


SPELLINGS = {
    "weight as the radius": functools.partial(_by_duals, WEIGHT),
    "weight on the term": functools.partial(_by_duals, 1.0),
    "norms": _by_norms,
}


@functools.partial(jax.jit, static_argnums=0)
def condat_vu(blur, seen, sigma, iterations, start=None):
    """With the true constants: the blur's norm is 1, and the square of that of `slopes` is 8."""
    tau = 0.99 / (0.5 + 8 * sigma)

    def iterate(_, state):
        image, dual = state
        pull = jax.vjp(slopes, image)[1](dual)[0]
        new = image - tau * (jax.grad(misfit)(image, blur, seen) + pull)
        dual += sigma * slopes(2 * new - image)
        return new, dual / jnp.maximum(jnp.hypot(*dual) / WEIGHT, 1)[None]

    start = start or (seen, jnp.zeros((2, *seen.shape), seen.dtype))
    return lax.fori_loop(0, iterations, iterate, start)
