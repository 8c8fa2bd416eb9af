import threading
import time

import jax
import numpy as np
from numpy.testing import assert_array_equal

import lmjax
from lmjax.kernel.compiled import Worker
from lmjax.running import feeding
from tests.curves import T, decay, noisy_decays


def test_an_idle_thread_finishes_the_rows_of_a_slow_one(monkeypatch):
    y = noisy_decays(2000)
    monkeypatch.setattr(feeding, "core_count", lambda: 1)
    alone = lmjax.fit(decay, T, y, [1, 1])
    run, is_first, were_left = Worker.run, threading.Lock(), []

    def late(worker):
        if is_first.acquire(blocking=False):
            end = time.monotonic() + 30
            while worker.has_rows_left and time.monotonic() < end:
                time.sleep(0.001)
            were_left.append(worker.has_rows_left)
        run(worker)

    monkeypatch.setattr(feeding, "core_count", lambda: 3)
    monkeypatch.setattr(Worker, "run", late)
    helped = lmjax.fit(decay, T, y, [1, 1])
    assert were_left == [False] and np.all(helped.success)
    jax.tree.map(assert_array_equal, helped, alone)
