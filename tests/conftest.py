import _thread
import contextlib
import gc
import inspect
import os
import signal
import tempfile
import threading
from pathlib import Path
from unittest import mock

import hypothesis
import jax
import pytest

from lmjax.running.backends import simulating


def start_xla_with_quick_compiles():
    """Half of these tests' time would go on optimising programs that run once.

    Other processes, such as the notebooks and the manual's examples, keep XLA's defaults.
    """
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    with mock.patch.dict(os.environ, XLA_FLAGS=" ".join([*flags, os.environ.get("XLA_FLAGS", "")])):
        jax.block_until_ready(jax.jit(abs)(1))


start_xla_with_quick_compiles()
jax.config.update("jax_enable_x64", True)
_CACHES = tempfile.TemporaryDirectory()
os.environ["LMJAX_CACHE"] = _CACHES.name  # for docstrings and for fixtures of wide scope

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[
        hypothesis.HealthCheck.function_scoped_fixture,
        hypothesis.HealthCheck.too_slow,
    ],
)
hypothesis.settings.load_profile("seeded")


def pytest_itemcollected(item):
    """So that CI can run, on a later JAX, every test that asks which back end ran."""
    if hasattr(item, "function") and "last_backend" in inspect.getsource(item.function):
        item.add_marker(pytest.mark.backend)


@pytest.fixture(scope="session")
def shared_data():
    shared = os.environ.get("LMJAX_SHARED", Path(__file__).resolve().parents[2] / "shared")
    if not Path(shared, "data").is_dir():
        pytest.skip("the third-party data in ../shared/data is absent")
    return Path(shared, "data")


@pytest.fixture(params=["kernel", pytest.param("xla", marks=pytest.mark.slow)])
def each_backend(request):
    """Runs a test as it is, and again as if each of its calls had chosen XLA."""
    with simulating("xla") if request.param == "xla" else contextlib.nullcontext():
        yield


@pytest.fixture
def press_ctrl_c():
    """Call it with a delay. A job in the background ignores the signal until it has a handler."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda seconds: threading.Timer(seconds, _thread.interrupt_main).start()
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def stay_below_the_limit_on_memory_maps():
    """Each compiled kernel takes several, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def cache_folder(monkeypatch):
    """One for each test, since some change the compiler."""
    with tempfile.TemporaryDirectory(dir=_CACHES.name, ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("LMJAX_CACHE", folder)
        yield Path(folder)
