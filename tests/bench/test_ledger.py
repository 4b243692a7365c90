"""The ledger's comparison, on records that are written out here."""

import pytest
from helpers import ROOT

from benchmarks import ledger

LINE = {"dtype": "float64", "status": "CONVERGED", "expected": "CONVERGED"}
LINE |= {"steps": 10, "error": 1e-12, "warm": 0.01}


@pytest.mark.parametrize(
    ("change", "loss"),
    [
        ({"steps": 11, "error": 1e-10, "warm": 1.0}, []),
        ({"steps": 12}, ["float64: 10 steps became 12"]),
        ({"status": "STALLED"}, ["game: CONVERGED became STALLED"]),
        ({"error": 0.1}, ["game: CONVERGED with an error of 0.1"]),
        ({"error": float("nan")}, ["game: CONVERGED with an error of nan"]),
    ],
)
def test_what_counts_as_a_regression(change, loss):
    assert list(ledger.regressions({"game": LINE}, {"game": LINE | change})) == loss


def test_a_missing_problem_is_a_regression():
    assert list(ledger.regressions({"game": LINE}, {})) == ["game: missing"]


def test_a_stored_ledger_is_read_and_reported(capsys):
    record = ledger.read(ROOT / "benchmarks" / "ledgers" / "e670937.jsonl")
    ledger.report(record, record)
    assert len(record) > 50 and capsys.readouterr().out.count("1.00, 1.00") == 2
