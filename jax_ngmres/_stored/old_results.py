"""What an older result said of the solve that made it."""

import dataclasses
from typing import Any

from jax_ngmres._solve.result import Asked, Outcome

_SUBJECTS = {"large fit": "fit"}  # format 3


def as_asked_today(asked: Asked) -> Asked:
    return dataclasses.replace(asked, subject=_SUBJECTS.get(asked.subject, asked.subject))


def unpickle(outcome: Outcome, fields: dict[str, Any]) -> None:
    """Older pickles mark a fixed point by a flag."""
    asked = as_asked_today(fields.get("_asked", Asked()))
    if fields.pop("_fixed_point", False):
        subject = "fixed point" if outcome._can_resume else "tensor"
        asked = dataclasses.replace(asked, subject=subject)
    vars(outcome).update(fields, _asked=asked)
