"""Derivatives of a solution, and the checked linear solves that they take."""
