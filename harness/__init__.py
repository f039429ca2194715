"""Real processes and sockets, for the tests and the benchmarks."""
