"""A problem as the methods see it: points, and a function that evaluates them."""
