"""The compile cache is neither stale nor missed."""

import functools
from dataclasses import dataclass

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from tests.compiles import count_compiles

X = np.arange(1.0, 6.0)
PLAIN = lmjax.Method(linear_solver="qr")
FACTOR = 2.0


def closure(c):
    return lambda x, a: a * c * x


@dataclass
class Scaled:
    c: float

    def __call__(self, x, a):
        return a * self.c * x


def slope(model):
    return lmjax.fit(model, X, 6 * X, [1], method=PLAIN).params["a"]


@pytest.mark.parametrize(
    "factory",
    [
        closure,
        lambda c: jax.jit(closure(c)),
        lambda c: functools.partial(lambda x, a, c: a * c * x, c=c),
        Scaled,
        lambda c: Scaled(c).__call__,
    ],
)
def test_the_same_bytecode_with_another_constant(factory):
    assert_allclose([slope(factory(2.0)), slope(factory(3.0))], [3, 2])


def test_a_changed_attribute_global_or_array_is_noticed(monkeypatch):
    def reads_global(x, a):
        return a * FACTOR * x

    array = np.full(5, 2.0)
    models = [Scaled(2.0), reads_global, lambda x, a: a * (1 * array) * x]
    assert_allclose([slope(model) for model in models], 3)
    models[0].c = array[:] = 3.0
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert_allclose([slope(model) for model in models], 2)


def test_new_data_starts_bounds_and_tolerances_trace_and_compile_nothing():
    calls = 0

    @chex.assert_max_traces(n=1)
    def model(x, a):
        nonlocal calls
        calls += 1
        return a * x

    def refit(k):
        stopping = lmjax.Stopping(cost_tol=1e-20 * k, max_steps=50 + k)
        fit = lmjax.fit(model, X, k * X, [k / 2], bounds={"a": (0, 2 * k)}, stopping=stopping)
        assert_allclose(fit.params["a"], k)

    refit(1)
    with count_compiles() as compiles:
        for k in range(2, 22):
            refit(k)
    assert (calls, compiles) == (1, [])


def test_a_new_lambda_with_the_same_operations_compiles_nothing():
    slope(closure(np.full(5, 2.0)))
    with count_compiles() as compiles:
        result = slope(closure(np.full(5, 3.0)))
    assert not compiles
    assert_allclose(result, 2)
