"""Programs written for a release keep working, and what it stored still opens."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import lmjax
from tests.released import record

RELEASES = [path.parent for path in Path(record.__file__).parent.glob("*/interface.json")]
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def in_order(arguments):
    return [name.rstrip("=") for name in arguments if name[0] != "*"]


def required(arguments):
    return {name.lstrip("*") for name in arguments if name[-1] != "="}


def test_every_public_name_takes_the_calls_that_it_took(release):
    now = record.public_names()
    for name, old in json.loads((release / "interface.json").read_text()).items():
        was, has = old["arguments"], now[name]["arguments"]
        assert set(old["members"]) <= set(now[name]["members"]), name
        assert in_order(has)[: len(in_order(was))] == in_order(was), name
        assert {a.strip("*=") for a in was} <= {a.strip("*=") for a in has}, name
        assert required(has) <= required(was), name


def test_pickled_results_open_whole_and_training_goes_on(release):
    fit, solution, state = pickle.loads((release / "results.pickle").read_bytes())
    best, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), record.TIMES, record.CURVES[1])
    second = jax.tree.map(lambda leaf: leaf[1], fit)
    assert_allclose(list(second.params.values()), best, rtol=1e-6)
    assert_allclose(second.covariance, covariance, rtol=1e-4)
    assert_allclose(fit.to_dataframe().top_stderr[1], covariance[0, 0] ** 0.5, rtol=1e-4)
    assert "2 converged" in str(fit) and "Converged" in str(solution)
    assert_allclose([solution.params["root"], solution.history.cost[0]], [2**0.5, 0.5])

    params, optimizer = {"root": jnp.array(1.5)}, lmjax.optax.levenberg_marquardt()
    updates, later = optimizer.update(None, state, params, residual_fn=record.root_of_two)
    assert later.steps == 2 and abs(1.5 + updates["root"] - 2**0.5) < 0.01


def test_new_pickles_name_the_modules_that_old_ones_do(release):
    modules = {type(r).__module__ for r in pickle.loads((release / "results.pickle").read_bytes())}
    assert modules == {"lmjax.fitting.result", "lmjax.solution", "lmjax.optax"}


def test_written_files_read_as_the_problems_that_they_were(release):
    for name, problem in record.sparse_problems().items():
        read = lmjax.models.read_bal if ".bal" in name else lmjax.models.read_g2o
        found = read(release / name)
        assert jax.tree.structure(found) == jax.tree.structure(problem)
        ours, theirs = jax.tree.leaves(found), jax.tree.leaves(problem)
        if ".g2o" in name:  # the root of an information matrix is not unique, and its square is
            ours[-1], theirs[-1] = (leaves[-1].mT @ leaves[-1] for leaves in (ours, theirs))
        for a, b in zip(ours, theirs, strict=True):
            assert_allclose(a, b, atol=1e-13)
