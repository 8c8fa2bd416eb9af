"""Each question of the audit and each stopping test, where its answer is plain."""

import jax.numpy as jnp
import numpy as np
import pytest

import lmjax
from lmjax.core import audit, stopping
from lmjax.core.audit import Findings
from lmjax.inputs.keywords import Options
from lmjax.problem.planning import plain_stage
from lmjax.problem.stage_run import StageRun
from lmjax.solving.residual_setup import prepare

YES, NO = jnp.array(True), jnp.array(False)


def stop_at(residual, x, status=lmjax.Status.STALLED):
    problem, inputs, _ = prepare(residual, np.array(x, float), (), Options())
    run = StageRun(problem, plain_stage(problem), inputs)
    state = run.begin()
    model = run.loop.system.linearize(state.x)
    state = state._replace(model=model, peak=model.diagonal, scale=model.diagonal)
    return audit.describe(run.loop, state._replace(status=jnp.int32(status)))


def findings(stop, **found):
    zeros = jnp.zeros_like(stop.state.x)
    lowest, none = (stop.state.model.cost, zeros), zeros != 0
    return Findings(lowest, 0, none, none, jnp.stack([zeros] * 2), jnp.zeros(4))._replace(**found)


def test_a_plateau_responds_elsewhere_and_is_no_minimum():
    stop = stop_at(lambda p: jnp.exp(-(p**2)) - 1, [40])
    assert audit.is_on_a_plateau(stop, findings(stop, responds=YES[None]), NO)
    assert not audit.is_on_a_plateau(stop, findings(stop), NO)
    assert not audit.is_on_a_plateau(
        stop, findings(stop, responds=YES[None], nudged=jnp.ones((2, 1))), NO
    )


def test_a_fall_is_left_away_from_the_minimum():
    for x, is_left in ((3, True), (0, False)):
        stop = stop_at(lambda p: p - jnp.array([-1, 1]), [x])
        assert audit.is_fall_left(stop, audit.is_fall_promised(stop)) == is_left


def test_nearly_equal_columns_are_blurred():
    for gap, is_blurred in ((1e-7, True), (1e-2, False)):
        stop = stop_at(lambda p, gap=gap: jnp.array([[1, 1], [1, 1 + gap]]) @ p, [1, 1])
        assert audit.is_blurred(stop) == is_blurred


def test_a_kink_is_a_minimum_only_if_the_cost_rises_beyond_it():
    for slope, is_minimum in ((-1, True), (0.5, False)):
        stop = stop_at(lambda p, slope=slope: 1 + jnp.maximum(p - 1, slope * (p - 1)), [1 + 1e-15])
        assert audit.is_on_a_kink(stop, audit.ridge_of(stop)[1]) == is_minimum


def test_a_lower_point_must_beat_rounding():
    stop = stop_at(lambda p: p, [1])
    for cost, expected in ((0.4, 0.4), (0.5 - 1e-14, 0.5)):
        assert audit.lower_point(stop, findings(stop, lowest=(cost, -jnp.ones(1))))[0] == expected


def test_merged_terms_rise_as_a_square():
    stop = stop_at(lambda p: p, [1])
    for far, is_merged in ((4, True), (16, False)):
        found = findings(stop, valley=1e-3 * jnp.array([1, 1, far, far]))
        assert audit.have_terms_merged(stop, jnp.ones(1), found) == is_merged


@pytest.mark.parametrize(
    ("earlier", "is_runaway", "is_crawling"),
    [
        ((1, 1e-7), True, False),
        ((9.9, 1e-7), False, False),
        ((1, 1e-3), False, False),
        ((9.9, 0), False, True),
    ],
)
def test_what_a_window_of_steps_shows(earlier, is_runaway, is_crawling):
    stop = stop_at(lambda p: p - 9, [10])
    state = stop.state._replace(
        steps=jnp.int32(64), milestone=(jnp.array([earlier[0]]), 0.5 + earlier[1])
    )
    assert stopping.is_runaway(stop.loop.system, state) == is_runaway
    assert stopping.is_crawling(state) == is_crawling


def test_the_tests_of_convergence():
    loop, state = stop_at(lambda p: p - jnp.array([-1, 1]), [0])[:2]
    assert stopping.is_orthogonal(loop.limits, state.model._replace(gradient=1e-17), YES[None])
    assert not stopping.is_orthogonal(loop.limits, state.model._replace(gradient=1e-9), YES[None])
    rejected = state._replace(rejections=1, damping=1e40)
    assert [stopping.is_cost_flat(loop.limits, s, 1e-15, 1e-14) for s in (state, rejected)] == [
        0,
        1,
    ]
    assert [stopping.has_damping_exploded(s, YES) for s in (state, rejected)] == [0, 1]
    assert [stopping.is_exact(jnp.array(1.0), fall, 2.0) for fall in (0.5, 1)] == [1, 0]
    faint = state._replace(proposal=state.proposal._replace(predicted=jnp.array(1e-16)))
    assert [stopping.is_progress_hidden(faint, fall, 1e-15) for fall in (1e-16, 1e-3)] == [0, 1]
