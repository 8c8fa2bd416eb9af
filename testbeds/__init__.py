"""Problems with known answers, and a simulated GPU, which the tests and the benchmarks share."""
