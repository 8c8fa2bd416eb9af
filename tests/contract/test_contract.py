"""Any two features, on any data, back end and transformation: SciPy's answer, or a listed refusal.

Every pair runs in the slow set, and a share that has each feature in the quick one. The other
three choices are dealt out by the seed, which `LMJAX_CONTRACT_SEED` changes.
"""

import itertools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmjax
from tests.contract import calls, reference

SEED = int(os.environ.get("LMJAX_CONTRACT_SEED", 0))
SAME_KEYWORD = [
    {"fixed", "ties"},
    {"losses", "counts", "rician", "likelihood", "given"},
    {"weights", "noise function"},
    {"priors", "joint priors"},
    {"likelihood", "given", "noise function"},  # which is sigma
]
IN_THE_TABLE = {
    "weights": "sigma",
    "covariance": "data_covariance",
    "losses": "a robust loss",
    "counts": "the Poisson loss",
    "noise function": "a function as sigma",
    "rician": "the Rician loss",
    "likelihood": "a Likelihood",
    "given": "a Likelihood",
    "joint priors": "a correlated prior",
    "x errors": "x_sigma",
    "tables": "by= or a list of curves",
    "lists": "by= or a list of curves",
}


def pairs_that_the_manual_refuses():
    page = (Path(__file__).parents[2] / "docs/limits.md").read_text()
    for row in page.split("|---|---|---|\n")[1].splitlines():
        feature, others, _ = row.strip("| ").split(" | ")
        yield from ({feature, other} for other in others.split("; "))


REFUSED = list(pairs_that_the_manual_refuses())
REFUSED += [{"a correlated prior", "shared"}]  # of its two names, one alone is shared here
QUICK = [
    ({"bounds", "ties"}, "tables", "auto", "grad"),
    ({"vectors", "weights"}, "labelled", "auto", "vmap"),
    ({"masks", "covariance"}, "arrays", "xla", "plain"),
    ({"losses", "priors"}, "lists", "auto", "jit"),
    ({"x errors", "fixed"}, "labelled", "auto", "plain"),
    ({"constraints", "counts"}, "tables", "auto", "plain"),
    ({"no start", "shared"}, "lists", "auto", "plain"),
    ({"noise function", "rician"}, "tables", "auto", "plain"),
    ({"likelihood", "joint priors"}, "arrays", "auto", "jit"),
    ({"given", "masks"}, "labelled", "auto", "plain"),
]


def dealt(choices, count, rng):
    return rng.permutation(np.resize(choices, count)).tolist()


def cases():
    pairs = [set(pair) for pair in itertools.combinations(calls.KEYWORDS, 2)]
    pairs = [pair for pair in pairs if not any(pair <= own for own in SAME_KEYWORD)]
    rng = np.random.default_rng(SEED)
    others = [list(calls.FORMS), ["auto", "auto", "auto", "xla"], ["plain", "jit", "vmap", "grad"]]
    slow = zip(pairs, *(dealt(choices, len(pairs), rng) for choices in others), strict=True)
    for group, marks in ((QUICK, ()), (slow, [pytest.mark.slow])):
        for features, *rest in group:
            name = "-".join([*sorted(features), *rest]).replace(" ", "_")
            asks = [pytest.mark.backend] * is_backend_known(features, rest[-1])
            yield pytest.param(features, *rest, id=name, marks=[*marks, *asks])


def is_backend_known(features, transformation):
    return transformation == "plain" and "shared" not in features


def assert_ran_by(backend):
    assert lmjax.last_backend().name == {"auto": "kernel", "xla": "xla"}[backend]


def table_of(by_name):
    return jnp.column_stack(list(by_name.values()))


@pytest.mark.parametrize(("features", "form", "backend", "transformation"), list(cases()))
def test_a_pair_of_features(features, form, backend, transformation):
    data = reference.curves(features, calls.lengths_for(form))
    arguments = calls.arguments(features, form, data)

    def fit(stretch):
        def model(t, height, rate, floor):
            return reference.shape(stretch * t, height, rate, floor, jnp)

        return lmjax.fit(model, **arguments, method=lmjax.Method(backend=backend))

    if any(refused <= {IN_THE_TABLE.get(n, n) for n in (*features, form)} for refused in REFUSED):
        with pytest.raises(ValueError, match="cannot be combined with"):
            fit(1.0)
        return
    best, cost, errors = reference.Reference(features, data).solve()
    if transformation == "grad":
        weights = 1 / np.maximum(np.abs(best), 0.5)
        up, down = (reference.Reference(features, data, 1 + h).solve()[0] for h in (1e-3, -1e-3))
        score = jax.grad(
            lambda s: (jnp.sum(table_of((f := fit(s)).params) * weights), f), has_aux=True
        )
        slope, found = score(1.0)
        assert_allclose(slope, np.sum((up - down) * weights) / 2e-3, 2e-3, 2e-3)
    elif transformation == "vmap":
        found = jax.tree.map(lambda leaf: leaf[1], jax.vmap(fit)(jnp.array([0.9, 1.0])))
    else:
        found = (jax.jit(fit) if transformation == "jit" else fit)(1.0)
    assert found.success.all()
    assert_allclose(table_of(found.params), best, 1e-5, 1e-4)
    assert_allclose(found.cost.sum(), cost, 1e-7)
    if (
        not {"losses", "counts", *reference.DENSITIES} & features
    ):  # their errors are not those of least squares
        assert_allclose(table_of(found.stderr), errors, 1e-3, 1e-6)
    if is_backend_known(features, transformation):
        assert_ran_by(backend)
