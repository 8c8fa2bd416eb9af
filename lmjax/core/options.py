"""The options that callers pass: how to step, when to stop, and how to differentiate.

Each record checks its fields as it is made, so that a mistake raises at once and names its
argument. `Method` is static, and is part of the key of compiled code. The numbers in `Stopping` are
inputs of that code.
"""

import difflib
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields

import numpy as np

from lmjax.core import refusals
from lmjax.core.damping import RULES, SCALINGS, Rule
from lmjax.core.named_types import Numbers, PyTree

_NUMBER = int | float | np.integer | np.floating
_LINEAR_SOLVERS = ("auto", "cholesky", "qr", "svd", "dual", "cg", "schur", "direct")
_AUTODIFF_MODES = ("auto", "forward", "reverse")


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    """Raise if an argument's value is not among the choices, and suggest the nearest that is."""
    if value not in tuple(choices):
        nearest = difflib.get_close_matches(str(value), [str(choice) for choice in choices], n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"{argument}: {value!r} is not one of {list(choices)}.{hint}")


@dataclass(frozen=True, kw_only=True)
class Method:
    """How steps are chosen. Changing a field compiles again.

    A step δ solves (JᵀJ + λD) δ = -Jᵀr, for the residual r and its Jacobian J.

    Attributes:
        linear_solver: "cholesky", "qr", "svd", "dual" (for fewer residuals than parameters)
            or "cg" (matrix-free). "auto" takes Cholesky steps while they go well and hands a
            hard fit to QR; for many parameters it picks "cholesky" or "dual" by shape.
            A sparse problem takes "schur", "direct" or "cg".
        acceleration: whether geodesic acceleration bends the steps along a curved valley. None
            uses it for the hard fits of "auto".
        scaling: the diagonal D. "levenberg" is the identity, "marquardt" is diag(JᵀJ), "more" is
            its running maximum, "decaying" lets that maximum fade, and "pooled" shares it within
            each array of parameters. "auto" is "decaying", or "pooled" above 16 parameters.
        damping: how λ is updated. It is "nielsen", "marquardt", "thresholds", "none" or a rule
            from `lmjax.damping`.
        initial_damping: the first λ. None takes `tau` × max(diag(JᵀJ) / D).
        tau: sets the first λ, as above. A larger one suits a poorer start.
        jacobian: "forward", "reverse", "finite", "auto", or a function with the arguments
            of the residual or model that returns its Jacobian.
        chunk_rows: build the linear system from this many examples at a time. Each example's
            residuals must depend on that example alone.
        cg_tol: conjugate gradients stop once their residual has fallen by this factor.
        cg_max_steps: the most iterations that conjugate gradients take for one solve.
        backend: "kernel" is lmjax's own machine code, and "xla" is JAX's compiler. "auto" takes
            the kernel on a CPU wherever it can; `last_backend()` says which ran, and why. On an
            NVIDIA GPU the kernel must be asked for, and has never run on hardware.
    """

    linear_solver: str = "auto"
    acceleration: bool | None = None
    scaling: str = "auto"
    damping: str | Rule = "nielsen"
    initial_damping: float | None = None
    tau: float = 1e-3
    jacobian: str | Callable[..., PyTree] = "auto"
    chunk_rows: int | None = None
    cg_tol: float = 0.1
    cg_max_steps: int = 500
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("linear_solver", self.linear_solver, _LINEAR_SOLVERS)
        check_choice("backend", self.backend, ("auto", "kernel", "xla"))
        check_choice("acceleration", self.acceleration, (None, True, False))
        check_choice("scaling", self.scaling, ("auto", *SCALINGS))
        if not isinstance(self.damping, Rule):
            check_choice("damping", self.damping, RULES)
        if not callable(self.jacobian):
            check_choice("jacobian", self.jacobian, (*_AUTODIFF_MODES, "finite"))

        for name in ("initial_damping", "tau", "chunk_rows", "cg_tol", "cg_max_steps"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, _NUMBER) and value > 0):
                raise ValueError(f"{name} must be a positive number, not {value!r}.")

        refusals.check_compatible(
            {
                f"linear_solver={self.linear_solver!r}": True,
                "chunk_rows": self.chunk_rows,
                refusals.GIVEN_JACOBIAN: self.jacobian not in _AUTODIFF_MODES,
                refusals.OWN_JACOBIAN: callable(self.jacobian),
            }
        )

    @property
    def rule(self) -> Rule:
        return RULES[self.damping] if isinstance(self.damping, str) else self.damping


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """When to stop. The values may be traced, and changing them compiles nothing.

    A tolerance of None follows the precision. Only `cost_target` has units.

    Attributes:
        max_steps: the most trial steps to take, rejected ones included.
        gradient_tol: the limit on the cosine between the residual and each free column of J.
        step_tol: the limit on an undamped step, relative to each parameter.
        cost_tol: the limit on the fall that an undamped step predicts, relative to the cost.
        cost_target: the fit succeeds as soon as the cost is this low.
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


@dataclass(frozen=True, eq=False)
class Unrolled:
    """Pass as `derivative=` to take a fixed number of steps and differentiate through them.

    Attributes:
        steps: how many steps to take. A fit that converges sooner stands still for the rest.
        damping: λ for every step or for each one, in place of the damping rule. It may be traced.
    """

    steps: int
    damping: Numbers = None

    def __post_init__(self) -> None:
        if not isinstance(self.steps, int) or self.steps < 1:
            raise ValueError(f"steps must be a positive Python integer, not {self.steps!r}.")

        shape = getattr(self.damping, "shape", None)
        if shape is None:
            shape = np.shape(self.damping)
        if shape not in ((), (self.steps,)):
            raise ValueError(f"damping must be one number, or {self.steps}: one for each step.")
