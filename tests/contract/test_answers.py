"""Under each feature, a model with a singular point gives the stored answers of the plain one."""

import json

import pytest
from numpy.testing import assert_allclose

from tests.contract import calls, questions, reference

STORED = json.loads(questions.STORED.read_text())


@pytest.mark.parametrize("feature", calls.KEYWORDS)
def test_the_stored_fits_are_scipys(feature):
    data = reference.curves({feature}, calls.lengths_for(questions.form_of(feature)))
    best = reference.Reference({feature}, data).solve()[0]
    assert_allclose(STORED[f"{feature}: fit"]["values"], best, 1e-5, 1e-4)
    for strategy in ("multistart", "separable"):
        if isinstance(found := STORED.get(f"{feature}: {strategy}"), dict):
            assert_allclose(found["values"], best, 1e-5, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("feature", calls.KEYWORDS)
def test_a_singular_point_changes_no_answer(feature):
    for name, question in questions.questions(questions.singular, feature).items():
        found, stored = questions.answer(question), STORED[f"{feature}: {name}"]
        if isinstance(stored, str) or isinstance(found, str):
            assert found == stored, name
            continue
        tolerance = 0.25 if name in questions.RANDOM else 1e-4
        if not isinstance(stored, dict):
            found, stored = {name: found}, {name: stored}
        for key, right in stored.items():
            assert_allclose(found[key], right, tolerance, 1e-9, False, err_msg=f"{name}: {key}")
