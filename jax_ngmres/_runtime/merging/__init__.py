"""Has XLA compile each run of small operations as one CPU kernel."""
