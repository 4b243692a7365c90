"""What every method runs under: the loop, the stopping rule and the status."""
