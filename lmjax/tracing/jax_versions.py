"""What depends on the version of JAX, or on more than it promises.

`equinox_forms` is the like for Equinox, and `kernel.xla_layout` for XLA's C interface.
"""

from typing import Any

import jax

_WITH_CALLBACKS = ("cpu", "cuda", "rocm", "tpu")

# On a CPU, JAX 0.10 divides a batch of LAPACK's work among XLA's threads, and waits on one of them.
# When as many such calls run as there are threads, none is left for the work, and they all hang.
BATCHED_LAPACK_MAY_HANG = jax.__version_info__ < (0, 11, 2)
LAPACK_PRIMITIVES = frozenset({"cholesky", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"})


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].update(equation.invars).unpack()
    return len(list(constants)), len(list(carried))


def params_of_draw(equation: Any) -> dict[str, Any] | None:
    """Those that decide an operation's random bits. Later versions can draw several streams."""
    params = dict(equation.params)
    for name in ("impl", "out_sharding"):
        params.pop(name, None)
    return params if params.pop("num_streams", 1) == 1 else None


def is_searchsorted(equation: Any) -> bool:
    """Later versions keep it whole, as a `call_hi_primitive`."""
    return type(equation.params["_prim"]).__name__ == "SearchSorted"


def may_be_searchsorted(equation: Any) -> bool:
    is_whole = "_prim" in equation.params and is_searchsorted(equation)
    return is_whole or equation.params.get("name") == "searchsorted"


def text_of_call(equation: Any) -> str:
    """Equal for two that do the same."""
    whole = equation.params.get("_prim")
    return str((type(whole), whole.params) if whole else equation.params["jaxpr"])


def equation_of_dce(arguments: tuple[Any, ...]) -> Any:
    """Later versions pass a rule of dead code more before it."""
    return arguments[-1]


def is_for_export(context: Any) -> bool:
    """Whether the program that is being lowered may leave this process, and so its kernels."""
    return context.module_context.lowering_parameters.for_export


def options_for_small_fusions() -> dict[str, str | bool]:
    """Before JAX 0.11, XLA's older emitters for the CPU compile many small ones twice as fast."""
    has_both = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if has_both else {}


def against_callbacks(context: Any) -> str | None:
    """Why JAX would refuse a callback in the program that is being lowered."""
    module = context.module_context
    axes = module.axis_context
    if len(module.platforms) > 1 or module.platforms[0] not in _WITH_CALLBACKS:
        return "no callbacks"
    if hasattr(axes, "manual_axes") and axes.manual_axes != frozenset(axes.mesh.axis_names):
        return "a shard_map over only some axes"
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        return "no CPU among JAX's platforms"
    return None
