"""A fixed number of evenly spaced records of a solve of unknown length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import select
from ..solution import History, Stats

Record = tuple[Array, Array, Array, Stats]  # the first fields of a `History`


class Log(NamedTuple):
    records: Record
    length: Array
    stride: Array  # steps between records; it doubles whenever the log is full


def empty(size: int, like: Record) -> Log:
    records = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), like)
    return Log(records, jnp.int32(0), jnp.int32(1))


def _write(records: Record, index: Array, record: Record) -> Record:
    return jax.tree.map(lambda rows, row: rows.at[index].set(row, mode="drop"), records, record)


def append(log: Log, step: Array, record: Record) -> Log:
    size = log.records[0].shape[0]
    every_other = jax.tree.map(lambda rows: rows[jnp.arange(size) * 2 % size], log.records)
    full = step >= size * log.stride
    log = select(full, Log(every_other, (log.length + 1) // 2, 2 * log.stride), log)
    due = step >= log.length * log.stride
    records = _write(log.records, jnp.where(due, log.length, size), record)
    return Log(records, jnp.minimum(log.length + due, size), log.stride)


def finish(log: Log, record: Record) -> History:
    """End the history on `record`, which replaces a record of the same step or the last slot."""
    size = log.records[0].shape[0]
    same_step = log.records[-1].steps[log.length - 1] == record[-1].steps
    last = jnp.clip(log.length - same_step, 0, size - 1)
    rows = jnp.minimum(jnp.arange(size), last)
    records: Record = jax.tree.map(lambda part: part[rows], _write(log.records, last, record))
    return History(*records, last + 1)
