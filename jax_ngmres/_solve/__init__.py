"""What all solvers share: the loop, its state and result, resuming, and derivatives."""
