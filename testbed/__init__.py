"""What the tests, the fit, the demo and the benchmarks share. The product never imports it."""
