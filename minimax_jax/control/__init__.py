"""What every method runs under: the loop, the ledger, the stopping rule and the diagnosis."""
