"""What the choice of algorithms must know of the device that a solve will run on.

That is taken to be JAX's default device while the solve is traced. A program that is then lowered
for another one gives the same answers, but may be slower.
"""

from typing import NamedTuple

import jax

CACHED = 192**2  # entries; a smaller array stays in a core's cache, so reading it again is free
_SHARE = 8  # of an accelerator's memory, for the largest matrix; a step holds several copies


class Device(NamedTuple):
    memory: int  # bytes in the largest stored matrix
    flop: float  # seconds, in a product of matrices or a factorisation
    read: float  # seconds for one entry, in any other operation
    latency: float  # seconds for one iteration of a Krylov method, however small
    remote: bool  # whether each test of a loop or a branch waits for the host


CPU = Device(memory=2 * 2**30, flop=2.5e-11, read=1e-9, latency=0, remote=False)  # of two cores

assumed = jax.make_user_context(None)  # to compile for a device that is not there


def accelerator(memory: int) -> Device:
    """With so many bytes in all. The rates are estimates for an H100."""
    return Device(memory // _SHARE, flop=1e-13, read=4e-12, latency=1e-4, remote=True)


def current() -> Device:
    if assumed.value is not None:
        return assumed.value
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    device = default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]
    if device.platform == "cpu":
        return CPU
    limit = (device.memory_stats() or {}).get("bytes_limit", _SHARE * CPU.memory)
    return accelerator(limit)._replace(remote=device.platform != "tpu")
