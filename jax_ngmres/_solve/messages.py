"""What each status means, with advice that the run can still take."""

from typing import NamedTuple

from jax_ngmres._solve.status import Status, Test


class Circumstances(NamedTuple):
    subject: str  # a key of `_PARTICULAR`
    has_tol: bool
    has_loss_tol: bool
    is_float64: bool
    suits_dense: bool
    can_resume: bool
    is_matrix_free: bool = False
    is_stationary: bool = False  # the gradient is exactly zero
    has_moved: bool = True
    test: int = Test.NONE  # of a fit or a root


LEVELLED = (
    "Converged: the loss has levelled off, changing by less than `loss_tol` of itself over "
    "several steps. The parameters may still be moving."
)


def message(status: Status, run: Circumstances) -> str:
    resume = ", or resume with `state=result.state`" * run.can_resume
    common = {
        Status.MAX_STEPS: f"Reached `max_steps`. Raise it{resume}.",
        Status.MAX_EVALS: f"Reached `max_evals`. Raise it{resume}.",
        Status.PRECISION_LIMIT: "Rounding error stopped progress before the tolerance was met.",
        Status.STOPPED: "Stopped by `callback`.",
        Status.BAD_PRECONDITIONER: (
            "`preconditioner` is not positive definite: vᵀP(v) was zero, negative or not finite. "
            "Check its sign, and that it approximates the inverse of a positive Hessian."
        ),
    }
    particular = _PARTICULAR[run.subject](run)
    sentences = [common.get(status), particular.get(status)]
    if status == Status.MAX_STEPS and run.suits_dense:
        sentences.append("With so few unknowns, `methods.Dense()` may need far fewer steps.")
    if status == Status.MAX_STEPS and not run.has_loss_tol and run.subject != "root":
        sentences.append("To stop when the loss levels off, set `loss_tol`.")
    if status in (Status.MAX_STEPS, Status.STALLED, Status.PRECISION_LIMIT) and run.is_matrix_free:
        sentences.append("The steps were matrix-free, and may need a better `preconditioner`.")
    if status == Status.PRECISION_LIMIT and run.has_tol:
        sentences.append("Raise `tol`, or leave it out.")
    if status in (Status.PRECISION_LIMIT, Status.STALLED) and not run.is_float64:
        sentences.append(
            'It may help to use float64: call `jax.config.update("jax_enable_x64", True)` first, '
            "and make the start and the data float64."
        )
    return " ".join(filter(None, sentences))


def _of_a_minimum(run: Circumstances) -> dict[Status, str]:
    met = "the gradient meets the tolerance." if run.has_tol else "there is nothing left to gain."
    if run.is_stationary and not run.has_moved:
        met = (
            "the gradient is exactly zero at the start, so no step was taken."
            + " With a number for `tol`, a maximum or a saddle passes too." * run.has_tol
        )
    elif run.is_stationary and not run.has_tol:
        met = "the gradient is exactly zero."
    texts = {
        Status.CONVERGED: f"Converged: {met}",
        Status.MAX_STEPS: "If the loss never levels off, it may be unbounded below.",
        Status.PRECISION_LIMIT: ""
        if run.has_tol
        else "The point may be on a plateau or in a very narrow valley: try another start, or "
        "parameters that are less strongly coupled.",
        Status.STALLED: (
            "No step lowers the loss, though the gradient is not small. Likely causes: a wrong "
            "gradient (check any `custom_vjp` or `stop_gradient`), or a loss that is noisy, not "
            "smooth, not finite or unbounded nearby."
            + " If the start is already the answer, raise `tol`."
            * run.has_tol
        ),
        Status.NON_FINITE: (
            "The loss or its gradient is not finite (NaN or infinite) at the start. Check the "
            "data, and start away from points where `log`, `sqrt` or a norm is singular. Traced "
            "`bounds` that cross or hold NaN end here too."
        ),
        Status.DIVERGED: (
            "The iterates or the loss ran away: the loss is probably unbounded below, or falls "
            "for ever as it does on separable classes. Check its sign, or add a regulariser."
        ),
    }
    if run.is_stationary:
        texts[Status.STALLED] = (
            "The gradient is exactly zero, but the point was not shown to be a minimum. It may be "
            "on a plateau: try another start."
        )
    return texts


_NOISE = (
    "is within the function's own noise, since a long step is predicted and a short one is not."
)
_FIT_TESTS: dict[int, str] = {
    Test.WITHIN_ERRORS: "the step that is left is under a quarter of the standard errors.",
    Test.ROUNDING: "the step that is left is within the rounding error of the residuals.",
    Test.NOISE: f"the step that is left {_NOISE}",
    Test.CURVATURE: "the Jacobian is singular here, but the cost curves upward along the step.",
    Test.KINK: "the model has a kink here, and the cost rises on both sides of it.",
}


def _of_a_fit(run: Circumstances) -> dict[Status, str]:
    centre = " If a variable has a large offset, as calendar years do, centre it."
    flat = " Or the parameters have no effect here: start where the model meets the data."
    minimum = _of_a_minimum(run)
    if run.test in _FIT_TESTS and (run.has_moved or not run.is_stationary):
        minimum[Status.CONVERGED] = f"Converged: {_FIT_TESTS[run.test]}"
    return minimum | {
        Status.MAX_STEPS: "",
        Status.STALLED: minimum[Status.STALLED] + flat + centre,
        Status.PRECISION_LIMIT: (minimum[Status.PRECISION_LIMIT] + centre).strip(),
        Status.DIVERGED: (
            "The parameters ran away: the fit keeps improving as they grow. Bound them, or try "
            "another start or a simpler model."
        ),
    }


def _of_a_curve(run: Circumstances) -> dict[Status, str]:
    return _of_a_fit(run) | {
        Status.PRECISION_LIMIT: "Try another `p0`, or subtract an offset from `xdata`.",
        Status.STALLED: (
            "No step lowers χ², yet this is no minimum. Start `p0` where the model meets the data, "
            "check any `jac`, and make sure that the model is smooth."
        ),
        Status.NON_FINITE: (
            "The model or the data are NaN or infinite at `p0`, or there are fewer points than "
            'parameters. To leave out NaN, pass `nan_policy="omit"`.'
        ),
    }


def _of_a_root(run: Circumstances) -> dict[Status, str]:
    met = "meets the tolerance." if run.has_tol else "has vanished, to within rounding error."
    met = _NOISE if run.test == Test.NOISE else met
    return {
        Status.CONVERGED: f"Converged to a root: the residual {met}",
        Status.STALLED: (
            "This is not a root: the residual has not vanished, and no step lowers it. It is "
            "probably a local minimum of the residual's norm, so try another start. There may also "
            "be no root, or none within the bounds, or the function may have a pole, "
            "a jump or noise here."
        ),
        Status.NON_FINITE: (
            "The function or its Jacobian is not finite (NaN or infinite) at the start. Start "
            "inside its domain."
        ),
        Status.DIVERGED: "The iterates ran away: the residual may vanish only at infinity.",
    }


def _of_a_fixed_point(run: Circumstances) -> dict[Status, str]:
    return {
        Status.CONVERGED: (
            "Converged to a fixed point: `step` moves it by no more than the tolerance. It is a "
            "minimum only if the fixed points of `step` are."
        ),
        Status.MAX_STEPS: "If the residual never falls, `step` may have no fixed point.",
        Status.PRECISION_LIMIT: "" if run.has_tol else "Set a `tol` above the step's own noise.",
        Status.STALLED: (
            "Neither the residual nor the loss is falling. `step` may have no fixed point, or may "
            "cycle or be random."
        ),
        Status.NON_FINITE: (
            "`step` or `loss` gave a result that is not finite (NaN or infinite) without any "
            "extrapolation. Check the data and the start."
        ),
        Status.DIVERGED: (
            "The iterates ran away, or drifted until rounding hid their residual. `step` may have "
            "no fixed point in some direction, or only one that repels: for `u - F(u)`, try the "
            "other sign of F."
        ),
    }


def _of_a_tensor(run: Circumstances) -> dict[Status, str]:
    return {
        Status.CONVERGED: "Converged to a fixed point: a sweep no longer changes the factors.",
        Status.MAX_STEPS: "A lower `rank`, or a small `ridge`, makes a fit come to rest sooner.",
        Status.PRECISION_LIMIT: "" if run.has_tol else "Set a `tol` above the sweep's own noise.",
        Status.STALLED: "The error has stopped falling, but the factors drift. Try a lower `rank`.",
        Status.NON_FINITE: (
            "A sweep gave a result that is not finite (NaN or infinite). Check the data and the "
            "start, hide missing entries with `mask`, and keep sparse coordinates in range."
        ),
        Status.DIVERGED: (
            "The fit is degenerate: its components grow without end while the error hardly falls. "
            "Try a lower `rank`, a `ridge` such as 1e-3, `nonnegative`, or more `num_starts`."
        ),
    }


_PARTICULAR = {
    "minimum": _of_a_minimum,
    "fit": _of_a_fit,
    "curve": _of_a_curve,
    "root": _of_a_root,
    "fixed point": _of_a_fixed_point,
    "tensor": _of_a_tensor,
}
