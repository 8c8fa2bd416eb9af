"""Putting the stand-ins in place while a function is traced.

Each passes a call with no traced argument on to the original, so other threads see no change.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from traceback import FrameSummary
from typing import Any

import jax
import numpy as np

from lmjax.tracing.numpy_arrays import is_numpy_like, wrapped
from lmjax.tracing.stand_ins import distributions, others, splines
from lmjax.tracing.tracers import is_traced

# By module and name. Each takes the original, and then its arguments.
_STAND_INS: dict[tuple[str, str], Callable[..., Any]] = {
    **distributions.STAND_INS,
    **splines.STAND_INS,
    **others.STAND_INS,
}
# By a part of the path of the library's file.
_ADVICE = {
    "integrate/_quad": "SciPy's integrals need plain numbers. Sum over fixed nodes, as from "
    "np.polynomial.legendre.leggauss.",
    "scipy/integrate": "SciPy's integrators need plain numbers. Use diffrax, or fixed steps.",
    "scipy/optimize": "SciPy's solvers need plain numbers. Take a few Newton steps, or use "
    "lmjax.solve.",
    "scipy/stats": "This part of scipy.stats needs plain numbers. Write out its formula.",
    "scipy/interpolate": "Of the interpolants, those in one dimension with fixed knots are "
    "traced. Use np.interp or a CubicSpline.",
    "scipy/ndimage": "scipy.ndimage needs plain numbers. Use np.convolve, or jax.numpy.",
    "scipy/linalg": "scipy.linalg needs plain numbers. Use np.linalg or jax.scipy.linalg.",
    "/pandas/": "pandas needs plain numbers. Use its columns as NumPy arrays.",
}

_lock = threading.RLock()


@contextlib.contextmanager
def standing_in(function: Any) -> Iterator[None]:
    """A library's function is also replaced where `function` has imported it by name."""
    with _lock, contextlib.ExitStack() as stack:
        scope = getattr(function, "__globals__", {})
        names = getattr(getattr(function, "__code__", None), "co_names", ())
        imported = {id(scope[name]): name for name in names if name in scope}
        for owner, name, stand_in in _targets(names, scope):
            original = vars(owner)[name]
            if hasattr(original, "lmjax_original"):  # an enclosing call has replaced it
                original, replacement = original.lmjax_original, original
            else:
                setattr(owner, name, replacement := _dispatcher(original, stand_in))
                stack.callback(setattr, owner, name, original)
            if own := imported.get(id(original)):
                scope[own] = replacement
                stack.callback(scope.__setitem__, own, original)
        with splines.noting_values():
            yield


def _targets(names: Sequence[str], scope: dict[str, Any]) -> Iterator[tuple[Any, str, Any]]:
    for (module, path), stand_in in _STAND_INS.items():
        *classes, name = path.split(".")
        owner = sys.modules.get(module)
        owner = getattr(owner, classes[0], None) if classes else owner
        holders = (
            own
            for own in getattr(owner, "__mro__", [owner])
            if name in getattr(own, "__dict__", ())
        )
        if holder := next(holders, None):
            yield holder, name, stand_in
    # Its ufuncs take what NumPy's do, but not the arrays that jax.numpy returns.
    special = sys.modules.get("scipy.special")
    for name in {getattr(scope.get(name), "__name__", name) for name in names} if special else ():
        if isinstance(vars(special).get(name), np.ufunc):
            yield special, name, lambda original, *args, **named: original(*args, **named)


def _dispatcher(original: Any, stand_in: Callable[..., Any]) -> Callable[..., Any]:
    thread = threading.get_ident()

    @functools.wraps(original)
    def call(*args: Any, **keywords: Any) -> Any:
        is_ours = threading.get_ident() == thread
        if is_ours and any(map(_is_traced, jax.tree.leaves((args, keywords)))):
            return stand_in(original, *wrapped(args), **wrapped(keywords))
        return original(*args, **keywords)

    call.lmjax_original = original  # type: ignore[attr-defined]
    return call


def _is_traced(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype == object:
        return any(map(is_numpy_like, leaf.flat))
    return is_traced(leaf) or splines.has_traced_values(leaf)


def advice_for(frames: Sequence[FrameSummary]) -> str | None:
    """For the first library that the caller's line went into."""
    paths = [frame.filename.replace("\\", "/") for frame in frames]
    return next((text for path in paths for part, text in _ADVICE.items() if part in path), None)
