"""The line search."""
