"""The accelerator's plan, counted on this device: steps of all lanes over the steps needed."""

import jax
import jax.numpy as jnp

from benchmarks.harness import workloads
from lmjax.fitting.curve_setup import FitOptions, prepare_fit
from lmjax.fitting.repeats import on_device
from lmjax.problem.rows import mark_rows
from lmjax.running.packing import solve_and_count

jax.config.update("jax_enable_x64", True)


def count(name: str) -> None:
    work = getattr(workloads(), name)(jnp)
    prepared = prepare_fit(work.model, work.x, work.y, work.start, FitOptions())
    problem, per_fit, width = prepared.problem, mark_rows(prepared.inputs), len(work.y)
    run = jax.jit(lambda inputs: solve_and_count(problem, inputs, per_fit, width, "accelerator"))
    fits, lane_steps = run(on_device(prepared)[0])
    needed = fits.steps + 1  # the start is evaluated too
    print(
        f"{name}, {width:,} lanes: {lane_steps / needed.sum():.2f}x the steps needed; one wide "
        f"loop would run {needed.max() / needed.mean():.1f}x"
    )


count("t2_map")
count("qpcr")
