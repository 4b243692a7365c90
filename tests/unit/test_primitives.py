import gc

import jax.ad_checkpoint  # noqa: F401
from jax.extend.core import Primitive

from minimax_jax.trace.primitives import TABLE


def test_each_name_in_the_table_is_one_of_jaxs():
    known = {item.name for item in gc.get_objects() if issubclass(type(item), Primitive)}
    assert set(TABLE) - known == set()
