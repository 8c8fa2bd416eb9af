"""The options that callers pass: how to step, and when to stop."""

import difflib
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lmjax.core.damping import RULES, Rule
from lmjax.core.scaling import SCALINGS

_NUMBER = int | float | np.integer | np.floating


def check_choice(argument: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an unknown name, and suggest the nearest known one."""
    if value not in tuple(choices):
        nearest = difflib.get_close_matches(str(value), [str(c) for c in choices], n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"{argument}: {value!r} is not one of {list(choices)}.{hint}")


@dataclass(frozen=True, kw_only=True)
class Method:
    """How steps are chosen. Changing a field compiles again.

    Attributes:
        linear_solver: "cholesky", "qr" or "svd". "auto" takes Cholesky steps while they go
            well and hands a hard fit to QR.
        acceleration: geodesic acceleration. None uses it for the hard fits of "auto".
        scaling: D. "levenberg" is the identity, "marquardt" is diag(JᵀJ), "more" is its
            running maximum, and "decaying" lets that maximum fade.
        damping: "nielsen", "marquardt", "thresholds", "none" or a rule from `lmjax.damping`.
        initial_damping: the first λ. None takes `tau` × max(diag(JᵀJ) / D).
        jacobian: "forward", "reverse", "finite", "auto", or a function with the arguments
            of the residual or model that returns its Jacobian.
    """

    linear_solver: str = "auto"
    acceleration: bool | None = None
    scaling: str = "decaying"
    damping: str | Rule = "nielsen"
    initial_damping: float | None = None
    tau: float = 1e-3
    jacobian: str | Callable[..., Any] = "auto"

    def __post_init__(self) -> None:
        check_choice("linear_solver", self.linear_solver, ("auto", "cholesky", "qr", "svd"))
        check_choice("acceleration", self.acceleration, (None, True, False))
        check_choice("scaling", self.scaling, SCALINGS)
        if not isinstance(self.damping, Rule):
            check_choice("damping", self.damping, RULES)
        if not callable(self.jacobian):
            check_choice("jacobian", self.jacobian, ("auto", "forward", "reverse", "finite"))
        for name in ("initial_damping", "tau"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, _NUMBER) and value > 0):
                raise ValueError(f"{name} must be a positive number, not {value!r}.")

    @property
    def rule(self) -> Rule:
        return RULES[self.damping] if isinstance(self.damping, str) else self.damping


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """When to stop. The values may be traced, and changing them compiles nothing.

    A tolerance of None follows the precision. Only `cost_target` has units.

    Attributes:
        max_steps: the most trial steps to take, rejected ones included.
        gradient_tol: on the cosine between the residual and each free column of J.
        step_tol: on an undamped step, relative to each parameter.
        cost_tol: on the fall that an undamped step predicts, relative to the cost.
        cost_target: succeed as soon as the cost is this low.
    """

    max_steps: int = 1000
    gradient_tol: float | None = None
    step_tol: float | None = None
    cost_tol: float | None = None
    cost_target: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, str) or (isinstance(value, _NUMBER) and not value >= 0):
                raise ValueError(f"{field.name} must be zero or positive, not {value!r}.")
