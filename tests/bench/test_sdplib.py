"""The reader of SDPLIB's format, and the peers and the judge that take its result."""

import numpy as np
import pytest
from helpers import close

from benchmarks import sdplib
from testbed.semidefinite import verdict

TEXT = """"Minimise x + 4y, where xy is at least 1, x at least 3 and y at least 0.
* A second comment
2 = mDIM
2 = nBLOCK
(2, -2)
{1.0, 4.0}
0 1 1 2 -1
1 1 1 1 1
2 1 2 2 1
0 2 1 1 3
1 2 1 1 1
2 2 2 2 1
"""


@pytest.mark.parametrize("peer", [sdplib.by_clarabel, sdplib.by_scs])
def test_a_file_is_read_and_solved(tmp_path, peer):
    (path := tmp_path / "small.dat-s").write_text(TEXT)
    sdp, optimum = sdplib.load(path), 3 + 4 / 3
    matrix, diagonal = sdp.slacks(np.array([5.0, 7]))
    close(matrix, [[5, 1], [1, 7]])
    close(diagonal, [2, 7])
    answer = peer(sdp)
    assert verdict(sdp, optimum, answer) == "solved"
    assert verdict(sdp, optimum, answer._replace(x=np.array([2, 7 / 12]))) == "false"
