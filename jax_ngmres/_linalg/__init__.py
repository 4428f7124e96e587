"""Linear algebra: Krylov solvers, dense factorisations, and factors that precondition."""
