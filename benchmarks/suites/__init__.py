"""Each module prints one section of docs/benchmarks.md. None imports another."""
