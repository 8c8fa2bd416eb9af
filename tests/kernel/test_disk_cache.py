import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmjax
from lmjax.kernel import disk_cache
from lmjax.running.program import program_for
from lmjax.tracing.sameness.digest import lasting_name
from lmjax.tracing.trace import Subject, trace

SCRIPT = """
import sys, jax, numpy as np, lmjax
from scipy.special import erf
from lmjax.running import program
if sys.argv[2] == "stored":
    program.run_stage = None
t, power = np.linspace(0.1, 4, 20), float(sys.argv[1])
print(lmjax.fit(lambda t, a: a * erf(t) * t**power, t, 3 * erf(t) * t**power, [1]).params["a"])
"""


def start(power, expected):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SCRIPT, power, expected]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def check(*processes):
    for process in processes:
        assert float(process.communicate()[0]) == pytest.approx(3)


@pytest.mark.slow
def test_processes_at_once_leave_kernels_that_the_next_need_not_trace(cache_folder):
    check(start("1.5", "new"), start("1.5", "new"), start("1.5", "new"))
    check(start("1.5", "stored"), start("2.5", "new"))
    for path in cache_folder.iterdir():
        path.write_bytes(path.read_bytes()[:-100])
    check(start("1.5", "new"))


SEARCHES = """
import sys, jax, numpy as np, lmjax
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
t = np.linspace(0, 4, 100)
y = np.random.default_rng(0).normal(np.arange(1, 41)[:, None] * np.exp(-0.7 * t), 0.01)
for shared in ((), "k"):
    fit = lmjax.fit(lambda t, a, k: a * np.exp(-k * t), t, y, shared=shared)
    assert np.allclose(fit.params["k"], 0.7, 0.02)
print(sum("backend_compile" in name for name in compiled))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_for_a_search_or_a_global_fit(cache_folder):
    first, second = (int(subprocess.check_output([sys.executable, "-c", SEARCHES])) for _ in "12")
    assert first > 0 and second == 0


def test_a_stored_kernel_gives_the_same_result(monkeypatch):
    def solved():
        program_for.cache_clear()
        return lmjax.solve(lambda p: p**3 - 2.125, 1.0, method=lmjax.Method(linear_solver="qr"))

    first = solved()
    monkeypatch.setattr("lmjax.running.program.run_stage", None)
    assert solved().params == first.params == pytest.approx(2.125 ** (1 / 3))


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b"", lambda b: b[:-3] + b"abc"])
def test_a_damaged_file_is_not_read(cache_folder, damage):
    disk_cache.store("name", [1, 2, 3])
    assert disk_cache.load("name") == [1, 2, 3]
    (path,) = cache_folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert disk_cache.load("name") is None


def test_a_folder_that_others_can_write_to_is_left_alone(cache_folder):
    disk_cache.store("name", 1)
    cache_folder.chmod(0o777)
    disk_cache.store("other", 2)
    assert disk_cache.load("name") is None and len(list(cache_folder.iterdir())) == 1


def test_a_full_disk_an_impossible_folder_and_off(cache_folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        disk_cache.store("name", 1)
    assert not list(cache_folder.iterdir())
    (cache_folder / "file").touch()
    for value in (str(cache_folder / "file" / "below"), "off"):
        monkeypatch.setenv("LMJAX_CACHE", value)
        disk_cache.store("name", 1)
        assert disk_cache.load("name") is None


def test_the_cap_removes_the_oldest_kernels_and_nothing_else(cache_folder, monkeypatch):
    monkeypatch.setenv("LMJAX_CACHE_MB", "1")
    (cache_folder / "notes").write_bytes(bytes(2**21))
    for name in "abc":
        for path in cache_folder.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))
        disk_cache.store(name, bytes(400_000))
    assert [disk_cache.load(name) is None for name in "abc"] == [True, False, False]
    assert (cache_folder / "notes").exists()


def test_the_name_covers_constants_and_derivative_rules_and_refuses_callbacks():
    def name(function):
        return lasting_name(
            trace(Subject("", function, function), None, lambda: (np.ones(3),)).graph
        )

    def with_slope(slope):
        function = jax.custom_jvp(lambda x: 2 * x)
        function.defjvps(lambda t, *_: slope * t)
        return function

    names = [name(f) for f in (lambda x: x * 2, lambda x: x * 3, with_slope(2), with_slope(3))]
    assert len(set(names)) == 4 and None not in names and name(with_slope(3)) == names[-1]
    assert name(lambda x: jnp.interp(x, np.arange(4.0), np.ones(4))) is not None
    assert name(lambda x: jax.pure_callback(np.sin, x, x)) is None


def test_source_that_changes_after_the_import_turns_the_disk_cache_off(monkeypatch):
    assert disk_cache.is_on()
    (path, changed, size), *rest = disk_cache._IMPORTED
    monkeypatch.setattr(disk_cache, "_IMPORTED", [(path, changed - 1, size), *rest])
    assert not disk_cache.is_on()
