import numpy as np
import pytest

import lmjax
from testbeds import nist


@pytest.mark.slow
def test_certified_values_and_errors_at_default_settings(shared_data):
    scores = {}
    for name, model in nist.MODELS.items():
        problem = nist.read(shared_data / "nist" / f"{name}.dat")
        for number, start in enumerate(problem.starts):
            fit = lmjax.fit(model, problem.x, problem.y, start)
            assert lmjax.last_backend().name == "kernel"
            assert fit.success, (name, number, fit.message)
            scores[name, number] = nist.digits(fit.params.values(), problem.values)
            if name != "Lanczos1":  # its residual is rounding noise
                assert nist.digits(fit.stderr.values(), problem.errors) >= 4, (name, number)
    assert len(scores) == 54
    assert {run: score for run, score in scores.items() if not score >= 7} == {}
    assert np.mean(list(scores.values())) >= 8
