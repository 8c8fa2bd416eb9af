"""A traced array that NumPy's and SciPy's functions accept, through their own protocols.

For each ufunc of NumPy's or SciPy's, the function of JAX's that has its values and slopes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from lmjax.tracing import special_functions
from lmjax.tracing.special_functions import voigt_profile

# JAX's functions that agree with SciPy's everywhere. Others of the same name, as hyp2f1, do not.
_AS_IN_SCIPY = frozenset(
    """dawsn entr erf erfc erfinv exp1 expi expit fresnel gamma gammaincc gammaln gammasgn i0
    i0e i1 i1e kl_div loggamma logit ndtr ndtri rel_entr sici wofz xlog1py xlogy""".split()  # noqa: SIM905
)
_ALSO_IN_NUMPY = ("cbrt", "clip", "exp2", "expm1", "log1p", "round")
_SERIES_LIMIT, _SERIES_TERMS = 0.03, 9  # of (eᶻ - 1) / z, for all the digits of float64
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
    "rgamma": lambda x: _reciprocal_gamma(1.0 * x),
    "boxcox": lambda x, power: _box_cox(jnp.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(jnp.log1p(x), power),
    "gammainc": lambda a, x: _lower_gamma(a, x),
    "chdtr": lambda dof, x: _lower_gamma(dof / 2, x / 2),
    "chdtrc": lambda dof, x: jax.scipy.special.gammaincc(dof / 2, x / 2),
    "spence": lambda x: _spence(1.0 * x),
    "exp10": lambda x: 10.0**x,
    "log_expit": jax.nn.log_sigmoid,
    # For one value at a time, since JAX 0.12's second derivative fails on an array.
    "erfcx": lambda x: jnp.vectorize(jax.scipy.special.erfcx)(1.0 * x),
    "erfcinv": lambda x: -jax.scipy.special.ndtri(x / 2) / 2**0.5,
    "voigt_profile": lambda *own: voigt_profile(jax.scipy.special.wofz, *own),
}


class NeedsValuesError(TypeError):
    """Says what to write instead."""


def counterpart(ufunc: Any) -> Callable[..., Any] | None:
    name = special_functions.SYNONYMS.get(ufunc.__name__, ufunc.__name__)
    if name in special_functions.SLOPES:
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
    """At a pole of Γ(a + b), which has no sign, the beta function is zero."""
    first, second, both = (jax.scipy.special.gammasgn(1.0 * own) for own in (a, b, a + b))
    return first * second * jnp.nan_to_num(both)


def _reciprocal_gamma(x: Any) -> Any:
    """By reflection on the left, so that it passes smoothly through zero at the poles of Γ."""
    is_left = x < 0.5
    gamma = jax.scipy.special.gamma(jnp.where(is_left, 1 - x, x))
    nearest = jnp.round(x)
    sine = (1 - 2 * (nearest % 2)) * jnp.sin(np.pi * (x - nearest))
    return jnp.where(is_left, sine / np.pi * gamma, 1 / gamma)


def _lower_gamma(a: Any, x: Any) -> Any:
    return jnp.where((a == 0) & (x > 0), 1, jax.scipy.special.gammainc(a, x))


def _box_cox(log: Any, power: Any) -> Any:
    """(xᵖ - 1) / p, by a series near p = 0. JAX's has no slope in p there, where fits start."""
    exponent = jnp.where(power == 0, power * jnp.nan_to_num(log), power * log)
    is_small = jnp.abs(exponent) < _SERIES_LIMIT
    series = sum(exponent**k / math.factorial(k + 1) for k in range(_SERIES_TERMS))
    return jnp.where(is_small, log * series, jnp.expm1(exponent) / jnp.where(is_small, 1, power))


# JAX's own slope is zero at x = 1.
_spence: Any = jax.custom_jvp(lambda x: jax.scipy.special.spence(x))
_spence.defjvps(
    lambda tangent, _, x: tangent * jnp.where(x == 1, -1, jnp.log(x) / jnp.where(x == 1, 1, 1 - x))
)


def _by_scipy(name: str, *arguments: Any) -> Any:
    *order, x = arguments
    if jnp.iscomplexobj(x) or any(np.ndim(n) or isinstance(n, jax.Array) for n in order):
        raise NeedsValuesError(f"{name} needs a real argument, and one plain number as any order.")
    return special_functions.special(name, *arguments)


def _lambert_w(x: Any, branch: Any, tolerance: Any) -> Any:
    if jnp.iscomplexobj(x) or np.any(branch):
        raise NeedsValuesError("lambertw needs a real argument, and the principal branch.")
    return special_functions.lambert_w(x * 1.0) + 0j


_MAX_FEW = 16  # values of an argument that `np.asarray` may take apart, such as the parameters
_MAX_APART = 2048  # and of anything else: each costs operations of its own in the trace
_MODULES = {"numpy": jnp, "numpy.linalg": jnp.linalg, "numpy.fft": jnp.fft}
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
_NEVER_ARRAYS = ("axes", "axis", "shape")  # keywords whose tuples stay as they are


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
        function = counterpart(ufunc)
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
        operands = [a.value if is_numpy_like(a) else _as_arrays(unwrapped(a)) for a in inputs]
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

    def __matmul__(self, other: Any) -> Any:
        """A sparse matrix has a stand-in for this, but is no operand of a ufunc."""
        return NotImplemented if hasattr(other, "tocoo") else np.matmul(self, other)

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
    """A function of JAX's, on arguments as NumPy would take them."""
    args = tuple(map(_for_jax, args))
    options = {name: _for_jax(value) for name, value in options.items()}
    try:
        return wrapped(function(*args, **options))
    except TypeError:
        # Unlike NumPy, JAX takes no list or tuple for an array. But integers may be axes or a
        # shape, and so they become arrays only now.
        if not any(isinstance(value, list | tuple) for value in (*args, *options.values())):
            raise
    options = {n: a if n in _NEVER_ARRAYS else _as_arrays(a) for n, a in options.items()}
    return wrapped(function(*map(_as_arrays, args), **options))


def _for_jax(argument: Any) -> Any:
    if isinstance(argument, list) and any(map(callable, argument)):  # as `piecewise` takes
        return [_on_jax_arrays(item) if callable(item) else unwrapped(item) for item in argument]
    argument = unwrapped(argument)
    has_floats = not all(isinstance(leaf, int) for leaf in jax.tree.leaves(argument))
    is_array = isinstance(argument, list) and has_floats and _is_of_scalars(argument)
    return jnp.asarray(argument) if is_array else argument


def _on_jax_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arrays: unwrapped(function(*wrapped(arrays)))


def _is_of_scalars(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether it is a row of scalars, or equal rows of them."""
    rows = [item for item in items if isinstance(item, list | tuple)]
    if not rows:
        return all(np.ndim(item) == 0 for item in items)
    is_even = len(rows) == len(items) and len(set(map(len, rows))) == 1
    return is_even and all(map(_is_of_scalars, rows))


def _as_arrays(argument: Any) -> Any:
    """An array of its scalars; or for a sequence of parts, as `concatenate` takes, of each part."""
    if type(argument) not in (list, tuple):  # a named tuple is a record
        return argument
    return jnp.asarray(argument) if _is_of_scalars(argument) else list(map(_as_arrays, argument))
