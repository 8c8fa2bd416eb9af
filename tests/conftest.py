import os
from pathlib import Path

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    shared = os.environ.get("LMJAX_SHARED", Path(__file__).resolve().parents[2] / "shared")
    if not Path(shared, "data").is_dir():
        pytest.skip("the third-party data in ../shared/data is absent")
    return Path(shared, "data")
