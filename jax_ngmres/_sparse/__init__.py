"""Sparse matrices on the host: patterns, colours, orderings and factors."""
