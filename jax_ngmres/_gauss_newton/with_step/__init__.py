"""`root` with the user's own step, a nonlinear preconditioner (Washio and Oosterlee, 1997).

Two solvers take turns. *Sweeps* are calls of the step, recombined as `accelerate` does. Newton's
steps are those of `root`, and are tried when `pacing` thinks that they may pay. F alone is judged.
"""
