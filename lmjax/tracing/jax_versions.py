"""Everything that depends on the version of JAX, or on more than JAX promises.

It is gathered here so that a new release of JAX has one place to break. `equinox_forms` does the
same for Equinox, and `kernel.xla_layout` for XLA's C interface.

Later versions keep some functions *whole*: as one `call_hi_primitive` equation, which names the
function in its parameter `_prim`, and not as a call of a jaxpr.
"""

from typing import Any

import jax
from jax.extend.core import JaxprEqn

# What JAX passes first to a lowering rule. The fields that are read here are not public.
_LoweringContext = Any

_PLATFORMS_WITH_CALLBACKS = ("cpu", "cuda", "rocm", "tpu")

# On a CPU, JAX 0.10 divides a batch of LAPACK's work among XLA's threads, and waits on one of them.
# When as many such calls run as there are threads, none is left for the work, and they all hang.
BATCHED_LAPACK_MAY_HANG = jax.__version_info__ < (0, 11, 2)
LAPACK_PRIMITIVES = frozenset({"cholesky", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"})


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many operands of a `scan` are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    # Later versions give no counts, but a tree `ft_in` that groups the operands.
    constants, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(constants)), len(list(carried))


def params_of_draw(equation: JaxprEqn) -> dict[str, Any] | None:
    """Return the parameters that decide an operation's random bits.

    Later versions of JAX can draw several streams in one operation, for which this returns None.
    """
    params = dict(equation.params)
    for name in ("impl", "out_sharding"):
        params.pop(name, None)
    stream_count = params.pop("num_streams", 1)
    return params if stream_count == 1 else None


def is_searchsorted(equation: JaxprEqn) -> bool:
    """Return whether a `call_hi_primitive` is `searchsorted`, which later versions keep whole."""
    return type(equation.params["_prim"]).__name__ == "SearchSorted"


def may_be_searchsorted(equation: JaxprEqn) -> bool:
    """Return whether an equation is `searchsorted` kept whole, or a call that has that name."""
    is_whole = "_prim" in equation.params and is_searchsorted(equation)
    return is_whole or equation.params.get("name") == "searchsorted"


def text_of_call(equation: JaxprEqn) -> str:
    """Return a text that is equal for two calls that do the same."""
    if primitive := equation.params.get("_prim"):
        return str((type(primitive), primitive.params))
    return str(equation.params["jaxpr"])


def equation_of_dce(arguments: tuple[Any, ...]) -> Any:
    """Return the equation among the arguments of a rule for eliminating dead code.

    It is always the last, though later versions pass more arguments before it.
    """
    return arguments[-1]


def is_for_export(context: _LoweringContext) -> bool:
    """Return whether the program being lowered may leave this process, where its kernels are."""
    return context.module_context.lowering_parameters.for_export


def options_for_small_fusions() -> dict[str, str | bool]:
    """Return the compiler's options for a program of many small fusions.

    Before JAX 0.11, XLA still has its older emitters for the CPU, which compile them twice as fast.
    """
    if jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu":
        return {"xla_cpu_use_fusion_emitters": False}
    return {}


def against_callbacks(context: _LoweringContext) -> str | None:
    """Return why JAX would refuse a callback in the program being lowered, or None."""
    module = context.module_context
    axes = module.axis_context
    if len(module.platforms) > 1 or module.platforms[0] not in _PLATFORMS_WITH_CALLBACKS:
        return "no callbacks"
    if hasattr(axes, "manual_axes") and axes.manual_axes != frozenset(axes.mesh.axis_names):
        return "a shard_map over only some axes"
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        return "no CPU among JAX's platforms"
    return None
