"""Problems with independent judges, which the tests and the benchmarks share."""
