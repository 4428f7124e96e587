"""The two optax transformations."""
