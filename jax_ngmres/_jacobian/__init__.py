"""The Jacobian of a user's function: dense, sparse, or known only by its products."""
