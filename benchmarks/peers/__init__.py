"""Other solvers, and ours, behind shared interfaces."""
