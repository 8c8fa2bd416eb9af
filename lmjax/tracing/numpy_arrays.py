"""A traced array that NumPy's and SciPy's functions accept, through their own protocols."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from lmjax.tracing import scipy_functions
from lmjax.tracing.voigt import voigt_profile

_MAX_FEW = 16  # values of an argument that `np.asarray` may take apart, such as the parameters
_MAX_APART = 2048  # and of anything else: each costs operations of its own in the trace
_MODULES = {"numpy": jnp, "numpy.linalg": jnp.linalg, "numpy.fft": jnp.fft}
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
# JAX's functions that agree with SciPy's everywhere. Others of the same name, as hyp2f1, do not.
_AS_IN_SCIPY = frozenset(
    """boxcox boxcox1p dawsn entr erf erfc erfcx erfinv exp1 expi expit fresnel gamma gammainc
    gammaincc gammaln gammasgn i0 i0e i1 i1e kl_div loggamma logit ndtr ndtri rel_entr sici
    spence wofz xlog1py xlogy""".split()  # noqa: SIM905
)
_ALSO_IN_NUMPY = ("cbrt", "clip", "exp2", "expm1", "log1p", "round")
# By default it loses 7 digits far out.
log_ndtr = functools.partial(jax.scipy.special.log_ndtr, series_order=10)
_SPECIAL: dict[str, Callable[..., Any]] = {
    "psi": jax.scipy.special.digamma,
    "_zeta": lambda s, q: jax.scipy.special.zeta(_fixed(s, "zeta"), q),
    "beta": lambda a, b: _beta_sign(a, b) * jnp.exp(_log_beta(a, b)),
    "betainc": lambda a, b, x: jax.scipy.special.betainc(
        _fixed(a, "betainc"), _fixed(b, "betainc"), x
    ),
    "betaln": lambda a, b: _log_beta(a, b),
    "log_ndtr": lambda x: log_ndtr(1.0 * x),
    "rgamma": lambda x: 1 / jax.scipy.special.gamma(x),
    "exp10": lambda x: 10.0**x,
    "log_expit": jax.nn.log_sigmoid,
    "erfcinv": lambda x: -jax.scipy.special.ndtri(x / 2) / 2**0.5,
    "voigt_profile": lambda *own: voigt_profile(jax.scipy.special.wofz, *own),
}


class NeedsValuesError(TypeError):
    """Says what to write instead."""


@jax.tree_util.register_pytree_node_class
class NumpyLike(np.lib.mixins.NDArrayOperatorsMixin):
    """`a[flags]` keeps a's length and remembers its `selection`, until it is stored under those."""

    def __init__(self, value: Any, selection: Any = None, is_argument: bool = False) -> None:
        self.value, self.selection, self.is_argument = value, selection, is_argument
        self.tests: dict[Any, tuple[Any, Any]] = {}

    def tree_flatten(self) -> tuple[list[Any], None]:
        """So that it can be an argument of `jax.numpy`, and of a loop of JAX's."""
        return [unwrapped(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, values: list[Any]) -> Any:
        return cls(*values)

    def __array_ufunc__(
        self, ufunc: Any, method: str, *inputs: Any, out: Any = (), **options: Any
    ) -> Any:
        name = ufunc.__name__
        if method == "reduce" and name in _REDUCTIONS:
            return _apply(getattr(jnp, _REDUCTIONS[name]), *inputs, **{"axis": 0} | options)
        function = _counterpart(ufunc)
        if function is None or method not in ("__call__", "outer"):
            raise NeedsValuesError(f"JAX has no {name}. Write it with functions that JAX has.")
        selections = {
            id(a.selection): a.selection
            for a in inputs
            if getattr(a, "selection", None) is not None
        }
        if len(selections) > 1 or (
            selections and any(np.ndim(a) and getattr(a, "selection", None) is None for a in inputs)
        ):
            raise NeedsValuesError(_SELECTED)
        operands = [a.value if isinstance(a, NumpyLike) else unwrapped(a) for a in inputs]
        if method == "outer":
            operands[0] = jnp.reshape(
                operands[0], np.shape(operands[0]) + (1,) * np.ndim(operands[1])
            )
        is_wanted, found = (
            options.pop("where", True),
            self._same_test(name, operands, function(*operands)),
        )
        if is_wanted is not True:
            found = jnp.where(unwrapped(is_wanted), found, unwrapped(out[0]))
        if out and isinstance(out[0], NumpyLike) and out[0].ndim:
            out[0].value = found  # a plain array's name is bound to the result instead
            return out[0]
        return jax.tree.map(lambda own: NumpyLike(own, *selections.values()), found)

    def _same_test(self, name: str, operands: list[Any], found: Any) -> Any:
        """A test that is written twice gives one array, so that both select the same values."""
        if getattr(found, "dtype", None) != np.bool_ or any(
            isinstance(a, np.ndarray) for a in operands
        ):
            return found
        key = name, *(a if np.isscalar(a) else ("array", id(a)) for a in operands)
        return self.tests.setdefault(key, (found, operands))[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name in ("shape", "ndim", "size", "iscomplexobj", "result_type"):
            return getattr(jnp, name)(
                *(a.value if isinstance(a, NumpyLike) else a for a in args), **options
            )
        ours = getattr(_MODULES.get(function.__module__), name, None)
        if ours is None:
            raise NeedsValuesError(
                f"JAX has no {function.__module__}.{name}. Write it with others."
            )
        return _apply(ours, *args, **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """An array of objects, whose arithmetic comes back here one value at a time."""
        limit = _MAX_FEW if self.is_argument else _MAX_APART
        if (dtype is not None and np.dtype(dtype).kind != "O") or self.size > limit:
            raise NeedsValuesError(
                "This makes a plain array of a traced one. Leave out np.asarray, join with "
                "np.stack, and begin with np.zeros_like(x), not np.zeros(n)."
            )
        pieces = np.empty(self.size, object)
        for place, piece in enumerate(jnp.unstack(jnp.ravel(unwrapped(self)))):
            pieces[place] = NumpyLike(piece)
        return pieces.reshape(self.shape)

    def __jax_array__(self) -> Any:
        return unwrapped(self)

    def __getitem__(self, index: Any) -> "NumpyLike":
        if _is_traced_flags(index):
            return NumpyLike(unwrapped(self), index.value)
        return NumpyLike(unwrapped(self)[unwrapped(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        if not _is_traced_flags(index):
            self.value = self.value.at[unwrapped(index)].set(unwrapped(value))
        elif np.ndim(value) and getattr(value, "selection", None) is not index.value:
            raise NeedsValuesError(_SELECTED)
        else:
            self.value = jnp.where(index.value, getattr(value, "value", value), self.value)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self.value, name)
        if isinstance(ufunc := getattr(np, name, None), np.ufunc):  # as an array of objects asks
            return lambda *others: ufunc(self, *others)
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        found = getattr(unwrapped(self), name)
        return (
            (lambda *args, **options: _apply(found, *args, **options))
            if callable(found)
            else wrapped(found)
        )

    def __len__(self) -> int:
        return len(unwrapped(self))

    def __iter__(self) -> Any:
        return map(NumpyLike, unwrapped(self))

    def __bool__(self) -> bool:
        raise NeedsValuesError("This branches on a traced value. Write np.where(test, a, b).")

    def __float__(self) -> float:
        raise NeedsValuesError(
            "This needs a plain number, as float() and math do. Use the functions of "
            "NumPy, and close over constants that set a shape."
        )

    __int__ = __index__ = __complex__ = __float__


_SELECTED = "This picks values by a traced test. Write np.where(test, a, b)."


def _counterpart(ufunc: Any) -> Callable[..., Any] | None:
    name = scipy_functions.SYNONYMS.get(ufunc.__name__, ufunc.__name__)
    if name in scipy_functions.SLOPES:
        return functools.partial(_by_scipy, name)
    if name == "_lambertw":
        return _lambert_w
    if getattr(np, name, None) is ufunc or name in _ALSO_IN_NUMPY:
        return getattr(jnp, name, None)
    return getattr(jax.scipy.special, name, None) if name in _AS_IN_SCIPY else _SPECIAL.get(name)


def _fixed(value: Any, name: str) -> Any:
    if isinstance(value, jax.Array):
        raise NeedsValuesError(f"JAX differentiates {name} only in its last argument.")
    return value


def _log_beta(a: Any, b: Any) -> Any:
    first, second, both = (jax.scipy.special.gammaln(1.0 * own) for own in (a, b, a + b))
    return first + second - both


def _beta_sign(a: Any, b: Any) -> Any:
    return math.prod(jax.scipy.special.gammasgn(1.0 * own) for own in (a, b, a + b))


def _by_scipy(name: str, *arguments: Any) -> Any:
    *order, x = arguments
    if jnp.iscomplexobj(x) or any(np.ndim(n) or isinstance(n, jax.Array) for n in order):
        raise NeedsValuesError(f"{name} needs a real argument, and one plain number as any order.")
    return scipy_functions.special(name, *arguments)


def _lambert_w(x: Any, branch: Any, tolerance: Any) -> Any:
    if jnp.iscomplexobj(x) or np.any(branch):
        raise NeedsValuesError("lambertw needs a real argument, and the principal branch.")
    return scipy_functions.lambert_w(x * 1.0) + 0j


def _is_traced_flags(index: Any) -> bool:
    return isinstance(index, NumpyLike) and index.dtype == bool


def is_numpy_like(value: Any) -> bool:
    return isinstance(value, NumpyLike)


def wrapped(tree: Any, is_argument: bool = False) -> Any:
    def like_numpy(leaf: Any) -> Any:
        return NumpyLike(leaf, None, is_argument) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(like_numpy, tree, is_leaf=is_numpy_like)


def unwrapped(tree: Any) -> Any:
    def plain(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return jnp.stack(list(map(plain, leaf.flat))).reshape(leaf.shape)
        if isinstance(leaf, NumpyLike) and leaf.selection is not None:
            raise NeedsValuesError(_SELECTED)
        return leaf.value if isinstance(leaf, NumpyLike) else leaf

    return jax.tree.map(plain, tree, is_leaf=is_numpy_like)


def _apply(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    def for_jax(argument: Any) -> Any:
        """Unlike NumPy, JAX takes no list for an array, and calls functions with its own arrays."""
        if isinstance(argument, list) and any(map(callable, argument)):
            return [
                (lambda *a, f=f: unwrapped(f(*wrapped(a)))) if callable(f) else unwrapped(f)
                for f in argument
            ]
        argument = unwrapped(argument)
        leaves = jax.tree.leaves(argument) if isinstance(argument, list) else ()
        is_numbers = (
            leaves
            and all(np.ndim(a) == 0 for a in leaves)
            and not all(isinstance(a, int) for a in leaves)
        )
        return jnp.asarray(argument) if is_numbers else argument

    return wrapped(function(*map(for_jax, args), **{n: for_jax(v) for n, v in options.items()}))
