"""Both plans on a GPU against the CPU's kernel, with their rates beside optimistix's.

It needs no data files. With no accelerator, it checks XLA's plan on the CPU.
"""

import functools

import jax
import numpy as np

import lmjax
from benchmarks import peers, printing
from benchmarks.harness import Timing, Workload, measure
from benchmarks.printing import Row, Table, duration, percent, rounded
from lmjax import models

_STARTS = {
    models.exponential: [5, 0.5, 1],
    models.gaussian: [5, 4, 1, 1],
    models.logistic: [5, 5, 1, 1],
}


def _backends_for(device: jax.Device) -> list[str]:
    if device.platform == "cpu":
        return ["xla"]
    if "cuda" in str(device):
        return ["auto", "kernel"]
    return ["auto"]


def _fit_on(device: jax.Device, backend: str, work: Workload) -> lmjax.Fit:
    with jax.default_device(device):
        return jax.block_until_ready(lmjax.fit(*work, method=lmjax.Method(backend=backend)))


def _rows_of(model: models.Curve, start: list[float]) -> Table:
    device = jax.devices()[0]
    cpu = jax.devices("cpu")[0]
    count = 20_000 if device == cpu else 1_000_000
    rng = np.random.default_rng(0)
    x = np.linspace(0, 10, 64)
    truth = start * rng.uniform(0.7, 1.3, (count, len(start)))
    y = rng.normal(jax.vmap(lambda params: model(x, *params))(truth), 0.2).astype(np.float32)
    work = Workload(model, x, y, np.tile(np.float32(start), (count, 1)))
    resident = work._replace(y=jax.device_put(y, device), start=jax.device_put(work.start, device))

    def row(fitter: str, timing: Timing) -> Row:
        return {
            "model": model.__name__,
            "fitter": fitter,
            "fits a second": rounded(count / timing.warm, 3),
            "first call": duration(timing.first),
        }

    on_the_cpu = measure(functools.partial(_fit_on, cpu, "kernel", work), repeats=3)
    expected = jax.device_get(on_the_cpu.result)
    yield row("the CPU's kernel", on_the_cpu)
    for backend in _backends_for(device):
        timing = measure(functools.partial(_fit_on, device, backend, resident), repeats=3)
        fit = jax.device_get(timing.result)
        agrees = np.isclose(fit.cost, expected.cost, rtol=1e-3) & (fit.success == expected.success)
        assert agrees.mean() >= 0.999, f"{backend!r} agrees on {agrees.mean():.3%} of the fits"
        agreement = {"agree": percent(agrees.mean(), 3)}
        yield row(f"{backend!r} on {device.device_kind}", timing) | agreement
    yield row(f"optimistix on {device.device_kind}", measure(peers.optimistix(resident), 3))


def rates() -> Table:
    for model, start in _STARTS.items():
        yield from _rows_of(model, start)


TABLES = (rates,)

if __name__ == "__main__":
    print(printing.markdown(list(rates())))
