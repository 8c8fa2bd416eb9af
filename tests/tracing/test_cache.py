"""The compile cache is neither stale nor missed."""

import collections
import functools
import os
import types
from dataclasses import dataclass

import chex
import jax
import numpy as np
import pandas as pd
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
    assert not compiles and calls < 30  # one trace, and a check of each answer


def test_a_new_lambda_with_the_same_operations_compiles_nothing():
    slope(closure(np.full(5, 2.0)))
    with count_compiles() as compiles:
        result = slope(closure(np.full(5, 3.0)))
    assert not compiles
    assert_allclose(result, 2)


class Slots:
    __slots__ = ("gain",)

    @property
    def doubled(self):
        return 2 * self.gain


def changing_forms(path):
    """Pairs of a function that reads a 2, and one that makes it a 3."""
    slots, module, kind = Slots(), types.ModuleType("config"), type("Kind", (), {"gain": 2.0})
    slots.gain = module.gain = 2.0
    table, queue, many = pd.DataFrame({"gain": [2.0]}), collections.deque([2.0]), [2.0] * 3000
    deep, wide, unique = [[[[[[[[{"gain": 2.0}]]]]]]]], np.full(10**6, 2.0), {2.0}
    path.write_text("2")

    def of(source):
        return source.gain

    return [
        (lambda: slots.doubled / 2, lambda: setattr(slots, "gain", 3.0)),
        (lambda: of(module), lambda: setattr(module, "gain", 3.0)),
        (lambda: kind().gain, lambda: setattr(kind, "gain", 3.0)),
        (lambda: table.loc[0, "gain"], lambda: table.update({"gain": [3.0]})),
        (lambda: queue[-1], lambda: queue.append(3.0)),
        (lambda: many[-1], lambda: many.append(3.0)),
        (lambda: max(unique), lambda: unique.add(3.0)),
        (lambda: wide[-1], lambda: wide.fill(3.0)),
        (lambda: jax.tree.leaves(deep)[0], lambda: deep[0][0][0][0][0][0][0][0].update(gain=3.0)),
        (lambda: float(os.environ["LMJAX_GAIN"]), lambda: os.environ.update(LMJAX_GAIN="3")),
        (lambda: np.loadtxt(str(path)), lambda: path.write_text("3")),
    ]


def test_every_form_of_changed_constant_is_seen(tmp_path, monkeypatch):
    monkeypatch.setenv("LMJAX_GAIN", "2")
    for number, (read, change) in enumerate(changing_forms(tmp_path / "gain")):

        def model(x, a, read=read):
            return a * read() * x

        before = slope(model)
        change()
        assert_allclose([before, slope(model)], [3, 2], err_msg=f"form {number}")


def test_equal_custom_derivatives_compile_nothing_and_unequal_ones_differ():
    def with_slope(factor):
        same = jax.custom_jvp(lambda a: a)
        same.defjvps(lambda tangent, *_: factor * tangent)
        return lambda x, a: jax.nn.relu(same(a)) * x

    def error(model):
        return lmjax.fit(model, X, 6 * X, [6], absolute_sigma=True, method=PLAIN).stderr["a"]

    first = error(with_slope(1.0))
    with count_compiles() as compiles:
        error(with_slope(1.0))
    assert not compiles
    assert_allclose(error(with_slope(2.0)), first / 2)


def test_a_repeated_plain_call_sees_new_data_starts_and_constants():
    model = Scaled(2.0)
    found = [lmjax.fit(model, X, 6 * X, {"a": 1}).params["a"] for _ in range(2)]
    found.append(lmjax.fit(model, 2 * X, 4 * X, {"a": 1}).params["a"])
    model.c = 3.0
    assert_allclose([*found, lmjax.fit(model, X, 6 * X, {"a": 1}).params["a"]], [3, 3, 1, 2])
    assert not lmjax.fit(model, X, 6 * X, {"a": np.nan}).success
