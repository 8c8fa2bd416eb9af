"""The CPU target's tests, on the PTX that a GPU would get. No batch here fills its last block."""

import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from lmjax.kernel.cuda import launch
from lmjax.kernel.nodes import UnsupportedError
from testbeds.ptx_interpreter import Launch
from tests.kernel import test_exactness
from tests.kernel.running import assert_agrees_with_jax, by_ptx
from tests.kernel.test_rules import FUNCTIONS

NEED_C = ("special", "zeta")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in NEED_C])
def test_a_family_of_operations(name):
    rng, size = np.random.default_rng(0), 10 if name in ("products", "loops", "folds") else 6
    arrays = rng.normal(size=(5, size, size)), rng.normal(size=size)
    assert_agrees_with_jax(FUNCTIONS[name], *arrays, per_row=[True, False], rtol=1e-9, run=by_ptx)


@pytest.mark.slow
def test_random_programs_agree_exactly():
    def moderate(rng, dtype):
        """A GPU keeps subnormal doubles, and has no remainder of a huge quotient."""
        values = test_exactness.awkward(rng, dtype)
        size = np.abs(values)
        is_extreme = np.isfinite(size) & (size != 0) & ((size < 1e-30) | (size > 1e30))
        return np.where(is_extreme, 3, values)

    test_exactness.check_programs(range(20), by_ptx, moderate)


def test_blocks_take_tiles_in_turn_and_c_functions_have_stand_ins(monkeypatch):
    monkeypatch.setattr(launch, "_MAX_BLOCKS", 2)
    x = np.linspace(-6, 26, 300)
    found = by_ptx(lambda x: (special.erf(x), special.erfc(x), jnp.sin(1e9 * x)), x)
    assert_allclose(
        found, [scipy.special.erf(x), scipy.special.erfc(x), np.sin(1e9 * x)], rtol=1e-13
    )


def test_what_a_gpu_lacks_is_named():
    with pytest.raises(UnsupportedError, match="lgamma on a GPU"):
        by_ptx(special.gammaln, np.ones(3))


def test_the_interpreter_catches_an_address_out_of_range():
    text = """.entry f(.param .u64 f_param_0) {
        ld.param.u64 %a, [f_param_0];
        ld.u32 %b, [%a+8];
        ret;
    }"""
    Launch(text, [np.zeros(3, "i4")], 1, 1, 1).run()
    with pytest.raises(AssertionError):
        Launch(text, [np.zeros(2, "i4")], 1, 1, 1).run()
