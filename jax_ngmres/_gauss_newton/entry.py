"""`least_squares`, `root` and `sparsity`."""

from collections.abc import Callable
from typing import Any

import jax
from scipy.sparse import csr_array

from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.bounds import by_label
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._gauss_newton.bad_start import explanation
from jax_ngmres._gauss_newton.problem import pose, solve
from jax_ngmres._jacobian.choice import Preference, required_prober
from jax_ngmres._jacobian.patterns import MOST_IF_ASKED
from jax_ngmres._jacobian.probing import Prober
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import Function, Residuals
from jax_ngmres._problem.robust import Cost
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import Progress, watching
from jax_ngmres._solve.result import Result
from jax_ngmres._solve.status import Status
from jax_ngmres._trees.leaves import PyTree, is_traced


def least_squares(
    residuals: Callable[..., Any],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    robust: str | None = None,
    robust_scale: float = 1.0,
    robust_axis: int | None = None,
    jacobian: Any = None,
    preconditioner: Callable[..., Any] | None = None,
    tol: float | None = None,
    loss_tol: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    state: Any = None,
    derivatives: str = "checked",
) -> Result:
    """Minimises half the sum of squared residuals, by Gauss-Newton steps in a trust region.

    The Jacobian is dense, sparse or never formed, whichever costs least. It works under `jit` and
    `vmap`, and can be differentiated.

    Args:
        residuals: `residuals(params, *args)`, returning any pytree of real or complex arrays.
        params: The start: any pytree. Its float and complex leaves are the unknowns.
        args: Further arguments of `residuals`. Pass data here, and new data compile nothing.
        bounds: `(lower, upper)`, as for `minimize`.
        robust: A loss that limits the pull of outliers, as in SciPy: "huber", "soft_l1",
            "cauchy" or "arctan". None is plain least squares.
        robust_scale: The size of residual at which a point begins to count as an outlier.
        robust_axis: The loss acts on the norm along this axis, as on a residual block in Ceres or
            GTSAM. None weighs each residual alone.
        jacobian: "dense", "sparse", "matrix_free", or a pattern from `sparsity`. None chooses by
            cost, and `result.jacobian` says which.
        preconditioner: `preconditioner(v, params, *args)`, near (JᵀJ)⁻¹v. It chooses "matrix_free".
        tol: Stop when no entry of the cost's gradient is larger than this. None runs until a
            further step would change nothing but noise.
        loss_tol: Also stop, with success, when five steps have changed the cost by less than
            this share of itself.
        max_steps: The most steps that this call may take. Each forms one Jacobian.
        max_evals: The most points at which it may evaluate the residuals.
        has_aux: Whether `residuals` returns `(residuals, aux)`.
        history: Record each step in `result.history`.
        progress: Show a progress bar.
        callback: A Python function called after each step, as for `minimize`.
        state: An earlier `result.state`, to resume with `params=result.params`.
        derivatives: As in `minimize`.

    Returns:
        A `Result`, whose `value` is ½‖r‖² or the robust cost. Check `result.success`.

    Raises:
        ValueError: If the residuals are not finite at the start. Under `jit` or `vmap` that is the
            status `NON_FINITE`.

    Examples:
        >>> def residuals(p, t, y):
        ...     return p["height"] * jnp.exp(-p["rate"] * t) - y
        >>> t = jnp.linspace(0, 2, 20)
        >>> start = {"height": 1.0, "rate": 1.0}
        >>> result = ng.least_squares(residuals, start, args=(t, 5 * jnp.exp(-3 * t)))
        >>> bool(result.success), round(float(result.params["rate"]), 4)
        (True, 3.0)
    """
    check.function("residuals", residuals, "residuals(params, *args)")
    check.arguments(args)
    tol, cost = check.tolerance("tol", tol), Cost.checked(robust, robust_scale, robust_axis)
    function = Function("residuals", residuals, as_unknowns(params), args, bool(has_aux))
    problem = pose(
        function,
        by_label(bounds, params),
        cost,
        Preference.checked(jacobian, preconditioner),
        False,
    )
    with watching(progress, callback, needs_host=problem.needs_host) as (monitor, call):
        options = Options.checked(loss_tol, max_steps, max_evals, history, monitor, derivatives)
        return _if_started(function, call(solve, problem, "fit", tol, options, state))


def root(
    function: Callable[..., Any],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    step: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    jacobian: Any = None,
    preconditioner: Callable[..., Any] | None = None,
    tol: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    state: Any = None,
    derivatives: str = "checked",
) -> Result:
    """Solves the equations F(params) = 0, with the method of `least_squares`.

    It succeeds only where F has vanished. A local minimum of ‖F‖ is a failure. A large system takes
    Newton-Krylov steps, and turns to pseudo-transient continuation where they stall.

    Args:
        function: `function(params, *args)`, returning F as any pytree of real or complex arrays.
            Each equation may have its own units.
        params: The start: any pytree. Its float and complex leaves are the unknowns.
        args: Further arguments of `function`, and of `step`.
        step: `step(params, *args)`, a better point: a Picard step, a Gauss-Seidel sweep or a
            multigrid cycle. Its outputs are recombined, and Newton's step is taken while that pays.
            It needs no derivative, and only F decides a success.
        bounds: `(lower, upper)`, as for `minimize`. To end on one with F not zero is a failure.
        jacobian: As for `least_squares`.
        preconditioner: `preconditioner(v, params, *args)`, near J⁻¹v, where v is shaped as
            `params`. It chooses "matrix_free".
        tol: Stop when no entry of F is larger than this. None runs until each entry is within the
            rounding error of the terms that it is made of, and Newton's step agrees.
        max_steps: The most steps that this call may take. Each forms one Jacobian, or is made of
            calls of `step`.
        max_evals: The most points at which it may evaluate `function`.
        has_aux: Whether `function` returns `(F, aux)`.
        history: Record each step in `result.history`.
        progress: Show a progress bar.
        callback: A Python function called after each step, as for `minimize`.
        state: An earlier `result.state`, to resume with `params=result.params`.
        derivatives: As in `minimize`.

    Returns:
        A `Result`, whose `value` is ½‖F‖². Check `result.success`. With a `step`, its
        `num_step_calls` counts the calls of that.

    Raises:
        ValueError: If F is not finite at the start. Under `jit` or `vmap` that is the status
            `NON_FINITE`.

    Examples:
        >>> def circle_meets_line(p):
        ...     return p[0] ** 2 + p[1] ** 2 - 4, p[0] - p[1]
        >>> result = ng.root(circle_meets_line, jnp.array([1.0, 2.0]))
        >>> bool(result.success), round(float(result.params[0]), 4)
        (True, 1.4142)
        >>> result = ng.root(lambda x: x - jnp.cos(x), 1.0, step=jnp.cos)
        >>> round(float(result.params), 4), bool(result.num_step_calls > 0)
        (0.7391, True)
    """
    check.function("function", function, "function(params, *args)")
    check.arguments(args)
    if step is not None:
        check.function("step", step, "step(params, *args)")
    tol = check.tolerance("tol", tol)
    equations = Function("function", function, as_unknowns(params), args, bool(has_aux))
    problem = pose(
        equations,
        by_label(bounds, params),
        Cost(),
        Preference.checked(jacobian, preconditioner),
        True,
        step,
    )
    with watching(progress, callback, needs_host=problem.needs_host) as (monitor, call):
        options = Options.checked(None, max_steps, max_evals, history, monitor, derivatives)
        return _if_started(equations, call(solve, problem, "root", tol, options, state))


def sparsity(
    function: Callable[..., Any],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
) -> csr_array:
    """The pattern of a function's Jacobian, to pass as `jacobian` where it cannot be found.

    `least_squares` and `root` find it themselves, except under `jit` with traced indices.

    Args:
        function: `function(params, *args)`, as for `least_squares` or `root`.
        params: A point at which it is finite.
        args: Further arguments of `function`.
        has_aux: Whether `function` returns `(residuals, aux)`.

    Returns:
        A SciPy sparse array of booleans, with a row for each residual and a column for each
        unknown. Both are in the order of `jax.tree.leaves`, and a complex entry counts as two.
        A row of more than 2048 entries is given as full.

    Examples:
        >>> ng.sparsity(jnp.diff, jnp.zeros(3)).toarray().astype(int).tolist()
        [[1, 1, 0], [0, 1, 1]]
    """
    check.function("function", function, "function(params, *args)")
    check.arguments(args)
    given = Function("function", function, as_unknowns(params), args, bool(has_aux))

    def prober_for(args: tuple[Any, ...]) -> Prober:
        usable = given._replace(args=args)
        return required_prober(usable, ProductSource.of(usable, Residuals.of(usable), False))

    with jax.disable_jit(False):
        prober = with_usable_args(prober_for, args)
    if (pattern := prober.pattern(MOST_IF_ASKED)) is None:
        raise ValueError(
            'The Jacobian of `function` is too dense for a pattern. Use `jacobian="matrix_free"`.'
        )
    return pattern


def _if_started(function: Function, result: Result) -> Result:
    if not is_traced(result.status) and _awaited(result.status) == Status.NON_FINITE:
        raise ValueError(explanation(function, result.params))
    return result


def _awaited(status: Any) -> Any:
    """Unlike a plain transfer, this wait hears Ctrl-C."""
    return jax.device_get(jax.block_until_ready(status))
