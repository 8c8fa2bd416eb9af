"""A traced array that NumPy's and SciPy's functions accept, so that NumPy code can be traced.

NumPy lets any class take over its functions, through `__array_ufunc__` and `__array_function__`.
`NumpyLike` holds one of JAX's arrays, and uses those protocols to call JAX's function in place of
NumPy's. `wrapped` and `unwrapped` convert whole pytrees between the two kinds of array.

`counterpart` finds, for a ufunc of NumPy's or SciPy's, the function of JAX's that has its values
and its slopes. Whatever cannot be traced raises `NeedsValuesError`.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array

from lmjax.core.named_types import AnyArray, DType, Numbers, PyTree
from lmjax.tracing import special_functions

# `np.asarray` of a traced array gives an array of objects, with a traced scalar in each place. An
# argument of the caller's function, such as the parameters, may have this many values for that.
_MAX_ARGUMENT_PIECES = 16
# Any other array may have this many. Each costs operations of its own in the trace.
_MAX_PIECES = 2048

# JAX's module for each of NumPy's, and its function for the `reduce` method of each ufunc.
_MODULES = {"numpy": jnp, "numpy.linalg": jnp.linalg, "numpy.fft": jnp.fft}
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
# The tuples that are given for these keywords stay as they are.
_NEVER_ARRAYS = ("axes", "axis", "shape")

_SELECTED = "This picks values by a traced test. Write np.where(test, a, b)."

# JAX's functions that agree with SciPy's everywhere. Others of the same name, as hyp2f1, do not.
_AS_IN_SCIPY = frozenset(
    """dawsn entr erf erfc erfinv exp1 expi expit fresnel gamma gammaincc gammaln gammasgn i0
    i0e i1 i1e kl_div loggamma logit ndtr ndtri rel_entr sici wofz xlog1py xlogy""".split()  # noqa: SIM905
)
# These are in `jax.numpy`, though the ufunc of that name need not be the one that NumPy exports.
_ALSO_IN_NUMPY = ("cbrt", "clip", "exp2", "expm1", "log1p", "round")

# For |z| below this limit, so many terms of the series of (eᶻ - 1) / z give all of float64.
_SERIES_LIMIT = 0.03
_SERIES_TERMS = 9

# With its default order, this loses 7 digits far out in the tail.
log_ndtr = functools.partial(jax.scipy.special.log_ndtr, series_order=10)


class NeedsValuesError(TypeError):
    """An operation needs concrete values. The message says what to write instead."""


@jax.tree_util.register_pytree_node_class
class NumpyLike(np.lib.mixins.NDArrayOperatorsMixin):
    """One of JAX's arrays, which NumPy's functions accept and which can be changed in place.

    The length of `a[flags]` is not known in a trace. So it keeps all of a's values and remembers
    the flags, until it is stored under the same flags, as in `y[x > 0] = np.log(x[x > 0])`.

    Attributes:
        value: the array of JAX's.
        selection: the flags by which it was indexed, or None.
        is_argument: whether it is an argument of the caller's function.
        tests: the result of each comparison made with it, beside the operands, which are kept so
            that their ids stay valid.
    """

    def __init__(
        self, value: AnyArray, selection: Array | None = None, is_argument: bool = False
    ) -> None:
        self.value = value
        self.selection = selection
        self.is_argument = is_argument
        self.tests: dict[Hashable, tuple[Array, list[Numbers]]] = {}

    def tree_flatten(self) -> tuple[list[Array], None]:
        """Make it a pytree, so that it can be an argument of `jax.numpy` and of JAX's loops."""
        return [unwrapped(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, values: list[Array]) -> "NumpyLike":
        return cls(values[0])

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Numbers, out: Any = (), **options: Any
    ) -> PyTree:
        """Run JAX's counterpart of a ufunc, for a plain call, `outer` or a common `reduce`."""
        name = ufunc.__name__
        if method == "reduce" and name in _REDUCTIONS:
            return _apply(getattr(jnp, _REDUCTIONS[name]), *inputs, **({"axis": 0} | options))
        function = counterpart(ufunc)
        if function is None or method not in ("__call__", "outer"):
            raise NeedsValuesError(f"JAX has no {name}. Write it with functions that JAX has.")

        selection = _common_selection(inputs)
        operands = [x.value if is_numpy_like(x) else _as_arrays(unwrapped(x)) for x in inputs]
        if method == "outer":
            outer_shape = np.shape(operands[0]) + (1,) * np.ndim(operands[1])
            operands[0] = jnp.reshape(operands[0], outer_shape)
        result = self._shared_if_test(name, operands, function(*operands))

        is_wanted = options.get("where", True)
        if is_wanted is not True:
            result = jnp.where(unwrapped(is_wanted), result, unwrapped(out[0]))

        # A plain array cannot be changed in place. After `+=` its name is bound to the result.
        if out and isinstance(out[0], NumpyLike) and out[0].ndim:
            out[0].value = result
            return out[0]
        return jax.tree.map(lambda array: NumpyLike(array, selection), result)

    def _shared_if_test(self, name: str, operands: list[Numbers], result: PyTree) -> PyTree:
        """Return one array for a test that is written twice, so that it selects the same values."""
        is_test = getattr(result, "dtype", None) == np.bool_
        if not is_test or any(isinstance(operand, np.ndarray) for operand in operands):
            return result
        key = name, *(x if np.isscalar(x) else ("array", id(x)) for x in operands)
        first_result, _ = self.tests.setdefault(key, (result, operands))
        return first_result

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: Sequence[type],
        args: tuple[Any, ...],
        options: dict[str, Any],
    ) -> Any:
        """Run the function of JAX's that has the name of one of NumPy's."""
        name = function.__name__
        if name in ("shape", "ndim", "size", "iscomplexobj", "result_type"):
            # These read no values, and so may be asked of a selection too.
            arrays = (arg.value if isinstance(arg, NumpyLike) else arg for arg in args)
            return getattr(jnp, name)(*arrays, **options)

        jax_function = getattr(_MODULES.get(function.__module__), name, None)
        if jax_function is None:
            raise NeedsValuesError(
                f"JAX has no {function.__module__}.{name}. Write it with others."
            )
        return _apply(jax_function, *args, **options)

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        """Return an array of objects, whose arithmetic comes back here one value at a time."""
        limit = _MAX_ARGUMENT_PIECES if self.is_argument else _MAX_PIECES
        wants_numbers = dtype is not None and np.dtype(dtype).kind != "O"
        if wants_numbers or self.size > limit:
            raise NeedsValuesError(
                "This makes a plain array of a traced one. Leave out np.asarray, join with "
                "np.stack, and begin with np.zeros_like(x), not np.zeros(n)."
            )

        pieces = np.empty(self.size, object)
        for place, piece in enumerate(jnp.unstack(jnp.ravel(unwrapped(self)))):
            pieces[place] = NumpyLike(piece)
        return pieces.reshape(self.shape)

    def __matmul__(self, other: Any) -> Any:
        """Leave the product to a sparse matrix, which has a stand-in for it but fits no ufunc."""
        return NotImplemented if hasattr(other, "tocoo") else np.matmul(self, other)

    def __jax_array__(self) -> Array:
        return unwrapped(self)

    def __getitem__(self, index: Any) -> "NumpyLike":
        if _is_traced_flags(index):
            return NumpyLike(unwrapped(self), selection=index.value)
        return NumpyLike(unwrapped(self)[unwrapped(index)])

    def __setitem__(self, index: Any, value: Numbers) -> None:
        if not _is_traced_flags(index):
            self.value = self.value.at[unwrapped(index)].set(unwrapped(value))
        elif np.ndim(value) and _selection_of(value) is not index.value:
            raise NeedsValuesError(_SELECTED)
        else:
            new_values: Numbers = getattr(value, "value", value)
            self.value = jnp.where(index.value, new_values, self.value)

    def __getattr__(self, name: str) -> Any:
        """Pass an attribute or a method on to JAX's array, and wrap the arrays that it gives."""
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self.value, name)

        # For `np.exp` of an array of objects, NumPy calls the method `exp` of each.
        ufunc = getattr(np, name, None)
        if isinstance(ufunc, np.ufunc):
            return lambda *others: ufunc(self, *others)

        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        attribute = getattr(unwrapped(self), name)
        if callable(attribute):
            return lambda *args, **options: _apply(attribute, *args, **options)
        return wrapped(attribute)

    def __len__(self) -> int:
        return len(unwrapped(self))

    def __iter__(self) -> Iterator["NumpyLike"]:
        return map(NumpyLike, unwrapped(self))

    def __bool__(self) -> bool:
        raise NeedsValuesError("This branches on a traced value. Write np.where(test, a, b).")

    def __float__(self) -> float:
        raise NeedsValuesError(
            "This needs a plain number, as float() and math do. Use the functions of "
            "NumPy, and close over constants that set a shape."
        )

    __int__ = __index__ = __complex__ = __float__


def is_numpy_like(value: object) -> bool:
    return isinstance(value, NumpyLike)


def wrapped(tree: PyTree, is_argument: bool = False) -> PyTree:
    """Return a pytree with a `NumpyLike` in place of each of JAX's arrays."""

    def wrap(leaf: Any) -> Any:
        return NumpyLike(leaf, is_argument=is_argument) if isinstance(leaf, Array) else leaf

    return jax.tree.map(wrap, tree, is_leaf=is_numpy_like)


def unwrapped(tree: PyTree) -> PyTree:
    """Return a pytree with JAX's arrays in place of each `NumpyLike` and each array of objects."""

    def unwrap(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return jnp.stack(list(map(unwrap, leaf.flat))).reshape(leaf.shape)
        if not isinstance(leaf, NumpyLike):
            return leaf
        if leaf.selection is not None:
            raise NeedsValuesError(_SELECTED)
        return leaf.value

    return jax.tree.map(unwrap, tree, is_leaf=is_numpy_like)


def _is_traced_flags(index: object) -> bool:
    return isinstance(index, NumpyLike) and index.dtype == bool


def _selection_of(value: object) -> Array | None:
    return getattr(value, "selection", None)


def _common_selection(inputs: Sequence[Numbers]) -> Array | None:
    """Return the flags that select a ufunc's inputs, if any do. All but scalars must share them."""
    selections = [flags for flags in map(_selection_of, inputs) if flags is not None]
    if not selections:
        return None
    first = selections[0]
    if any(flags is not first for flags in selections):
        raise NeedsValuesError(_SELECTED)
    if any(np.ndim(value) and _selection_of(value) is None for value in inputs):
        raise NeedsValuesError(_SELECTED)
    return first


def _apply(function: Callable[..., PyTree], *args: Any, **options: Any) -> PyTree:
    """Call a function of JAX's on arguments as NumPy would take them, and wrap its results."""
    args = tuple(map(_for_jax, args))
    options = {name: _for_jax(value) for name, value in options.items()}
    try:
        return wrapped(function(*args, **options))
    except TypeError:
        if not any(isinstance(value, list | tuple) for value in (*args, *options.values())):
            raise

    # Unlike NumPy, JAX takes no list or tuple for an array. But integers may be axes or a shape,
    # and so they become arrays only now.
    options = {
        name: value if name in _NEVER_ARRAYS else _as_arrays(value)
        for name, value in options.items()
    }
    return wrapped(function(*map(_as_arrays, args), **options))


def _for_jax(argument: Any) -> Any:
    """Unwrap an argument, and make an array of a list of scalars that are not all integers."""
    if isinstance(argument, list) and any(map(callable, argument)):  # as `piecewise` takes
        return [_on_jax_arrays(item) if callable(item) else unwrapped(item) for item in argument]

    argument = unwrapped(argument)
    has_floats = not all(isinstance(leaf, int) for leaf in jax.tree.leaves(argument))
    if isinstance(argument, list) and has_floats and _is_of_scalars(argument):
        return jnp.asarray(argument)
    return argument


def _on_jax_arrays(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function written in NumPy as one that takes and gives JAX's arrays."""
    return lambda *arrays: unwrapped(function(*wrapped(arrays)))


def _is_of_scalars(items: Sequence[Numbers]) -> bool:
    """Return whether a list or a tuple is a row of scalars, or equal rows of them."""
    rows = [item for item in items if isinstance(item, list | tuple)]
    if not rows:
        return all(np.ndim(item) == 0 for item in items)
    is_even = len(rows) == len(items) and len(set(map(len, rows))) == 1
    return is_even and all(map(_is_of_scalars, rows))


def _as_arrays(argument: Any) -> Any:
    """Return a sequence of scalars as an array, and one of parts as an array for each part.

    `concatenate` takes the second kind.
    """
    if type(argument) not in (list, tuple):  # a named tuple is a record
        return argument
    if _is_of_scalars(argument):
        return jnp.asarray(argument)
    return list(map(_as_arrays, argument))


def counterpart(ufunc: np.ufunc) -> Callable[..., PyTree] | None:
    """Return the function of JAX's that has a ufunc's values and slopes, if there is one."""
    name = special_functions.SYNONYMS.get(ufunc.__name__, ufunc.__name__)
    if name in special_functions.SLOPES:
        return functools.partial(_by_scipy, name)
    if name == "_lambertw":
        return _lambert_w
    if getattr(np, name, None) is ufunc or name in _ALSO_IN_NUMPY:
        return getattr(jnp, name, None)
    if name in _AS_IN_SCIPY:
        return getattr(jax.scipy.special, name, None)
    return _SPECIAL.get(name)


def _by_scipy(name: str, *arguments: Numbers) -> Array:
    """Apply a function whose values come from SciPy, if its arguments allow that."""
    *orders, x = arguments
    if jnp.iscomplexobj(x) or any(np.ndim(order) or isinstance(order, Array) for order in orders):
        raise NeedsValuesError(f"{name} needs a real argument, and one plain number as any order.")
    return special_functions.special(name, *arguments)


def _lambert_w(x: Numbers, branch: Numbers, tolerance: Numbers) -> Array:
    """Stand in for the ufunc behind `scipy.special.lambertw`, whose result is complex."""
    if jnp.iscomplexobj(x) or np.any(branch):
        raise NeedsValuesError("lambertw needs a real argument, and the principal branch.")
    return special_functions.lambert_w(x * 1.0) + 0j


def _fixed(value: Numbers, name: str) -> Numbers:
    """Return an argument by which the function `name` has no derivative. Raise if it is traced."""
    if isinstance(value, Array):
        raise NeedsValuesError(f"JAX differentiates {name} only in its last argument.")
    return value


def _incomplete_beta(a: Numbers, b: Numbers, x: Numbers) -> Array:
    return jax.scipy.special.betainc(_fixed(a, "betainc"), _fixed(b, "betainc"), x)


def _log_beta(a: Numbers, b: Numbers) -> Array:
    """Return log |Γ(a) Γ(b) / Γ(a + b)|."""
    of_a, of_b, of_sum = (jax.scipy.special.gammaln(1.0 * x) for x in (a, b, a + b))
    return of_a + of_b - of_sum


def _beta_sign(a: Numbers, b: Numbers) -> Array:
    """Return the sign of the beta function. It is zero at a pole of Γ(a + b), which has no sign."""
    of_a, of_b, of_sum = (jax.scipy.special.gammasgn(1.0 * x) for x in (a, b, a + b))
    return of_a * of_b * jnp.nan_to_num(of_sum)


def _reciprocal_gamma(x: Numbers) -> Array:
    """Return 1 / Γ(x), which passes smoothly through zero at the poles of Γ.

    On the left it uses the reflection 1 / Γ(x) = Γ(1 - x) sin(πx) / π.
    """
    is_left = x < 0.5
    gamma = jax.scipy.special.gamma(jnp.where(is_left, 1 - x, x))
    nearest = jnp.round(x)
    sine = (1 - 2 * (nearest % 2)) * jnp.sin(np.pi * (x - nearest))
    return jnp.where(is_left, sine / np.pi * gamma, 1 / gamma)


def _lower_gamma(a: Numbers, x: Numbers) -> Array:
    """Return the incomplete gamma function P(a, x), with SciPy's value of 1 at a = 0."""
    return jnp.where((a == 0) & (x > 0), 1, jax.scipy.special.gammainc(a, x))


def _box_cox(log: Array, power: Numbers) -> Array:
    """Return (xᵖ - 1) / p from log x, by a series near p = 0.

    JAX's own has no slope in p there, which is where fits start.
    """
    exponent = jnp.where(power == 0, power * jnp.nan_to_num(log), power * log)
    is_small = jnp.abs(exponent) < _SERIES_LIMIT
    series = sum(exponent**i / math.factorial(i + 1) for i in range(_SERIES_TERMS))
    return jnp.where(is_small, log * series, jnp.expm1(exponent) / jnp.where(is_small, 1, power))


@jax.custom_jvp
def _spence(x: Array) -> Array:
    """Return Spence's function, with its true slope of -1 at x = 1, where JAX's own is zero."""
    return jax.scipy.special.spence(x)


_spence.defjvps(
    lambda tangent, _, x: tangent * jnp.where(x == 1, -1, jnp.log(x) / jnp.where(x == 1, 1, 1 - x))
)

# By the name of SciPy's ufunc, the counterparts that are not simply JAX's of the same name. Here
# and above, `1.0 * x` turns an integer into a float.
_SPECIAL: dict[str, Callable[..., Array]] = {
    "psi": jax.scipy.special.digamma,
    "_zeta": lambda s, q: jax.scipy.special.zeta(_fixed(s, "zeta"), q),
    "beta": lambda a, b: _beta_sign(a, b) * jnp.exp(_log_beta(a, b)),
    "betainc": _incomplete_beta,
    "betaln": _log_beta,
    "log_ndtr": lambda x: log_ndtr(1.0 * x),
    "rgamma": lambda x: _reciprocal_gamma(1.0 * x),
    "boxcox": lambda x, power: _box_cox(jnp.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(jnp.log1p(x), power),
    "gammainc": _lower_gamma,
    "chdtr": lambda dof, x: _lower_gamma(dof / 2, x / 2),
    "chdtrc": lambda dof, x: jax.scipy.special.gammaincc(dof / 2, x / 2),
    "spence": lambda x: _spence(1.0 * x),
    "exp10": lambda x: 10.0**x,
    "log_expit": jax.nn.log_sigmoid,
    # This takes one value at a time, since JAX 0.12's second derivative fails on an array.
    "erfcx": lambda x: jnp.vectorize(jax.scipy.special.erfcx)(1.0 * x),
    "erfcinv": lambda x: -jax.scipy.special.ndtri(x / 2) / 2**0.5,
    "voigt_profile": functools.partial(special_functions.voigt_profile, jax.scipy.special.wofz),
}
