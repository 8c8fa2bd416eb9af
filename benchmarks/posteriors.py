"""Posteriors, in float32: beside BlackJAX's NUTS, their coverage, and a whole real scan."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import PeakMemory, workloads

B = np.array([0, 10, 20, 30, 50, 75, 100, 150, 250, 350, 500, 650, 800, 1000.0])
T = np.linspace(0, 4, 16)


def ivim(b, s, f, fast, slow):
    return s * (f * jnp.exp(-b * fast) + (1 - f) * jnp.exp(-b * slow))


IVIM = ivim, B, [(0.5, 1.5), (0, 0.6), (0.005, 0.2), (0, 0.003)], 0.03
MODELS = {  # x, the bounds, and the noise
    "two compartments": IVIM,
    "decay": (lambda t, a, k: a * jnp.exp(-k * t), T, [(0, 5), (0, 8)], 0.5),
    "saturation": (lambda t, top, half: top * t / (half + t), T, [(1, 10), (0.1, 10)], 0.3),
    "peak": (
        lambda t, a, at, width, c: a * jnp.exp(-(((t - at) / width) ** 2)) + c,
        T,
        [(1, 3), (1, 3), (0.3, 1), (-1, 1)],
        0.3,
    ),
    "intermediate, whose rates can be exchanged": (
        lambda t, a, k1, k2: a * k1 * (jnp.exp(-k1 * t) - jnp.exp(-k2 * t)) / (k2 - k1 + 1e-9),
        T,
        [(1, 10), (0.3, 3), (0.3, 3)],
        0.05,
    ),
}


def from_the_prior(model, x, box, noise, count):
    rng, (low, high) = np.random.default_rng(0), np.transpose(box)
    truth = rng.uniform(low, high, (count, len(box)))
    y = rng.normal(model(x, *truth.T[..., None]), noise)
    return truth, y, {"bounds": (low, high), "sigma": noise, "absolute_sigma": True}


def nuts(key, start, y):
    import blackjax

    low, high = np.float32(IVIM[2]).T

    def inside(u):
        return low + (high - low) * jax.nn.sigmoid(u)

    def density(u):
        squares = jnp.sum((ivim(B, *inside(u)) - y) ** 2) / IVIM[3] ** 2
        return jnp.sum(jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)) - squares / 2

    def step(state, key):
        state = blackjax.nuts(density, **tuned).step(key, state)[0]
        return state, inside(state.position)

    warm_up = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
    start = jax.scipy.special.logit(jnp.clip((start - low) / (high - low), 0.02, 0.98))
    (state, tuned), _ = warm_up.run(key, start, 300)
    return jax.lax.scan(step, state, jax.random.split(key, 1000))[1]


def speed(count=2048, judged=64):
    """By the processor's time, and BlackJAX's effective size of each curve's worst parameter."""
    from blackjax.diagnostics import effective_sample_size

    _, y, options = from_the_prior(*IVIM, count)
    analysis = lmjax.Analysis(ivim, B, y, np.mean(IVIM[2], axis=1), **options)
    best = np.stack(list(analysis.fit.params.values()), 1)[:judged]
    peer = jax.jit(jax.vmap(nuts))
    calls = {
        "lmjax": lambda: (
            np.stack(list(analysis.posterior().draws.values()), -1)
            .reshape(count, -1, 4, 4)
            .swapaxes(1, 2)
        ),
        "NUTS": lambda: np.asarray(
            peer(jax.random.split(jax.random.key(0), judged), best, y[:judged])
        )[:, None],
    }
    rates = []
    for name, call in calls.items():
        clock = [time.process_time()]
        for _ in range(2):
            draws = call()
            clock.append(time.process_time())
        first, warm = np.diff(clock)
        size = np.median(np.min(jax.vmap(effective_sample_size)(draws[:judged]), axis=1))
        rates.append(size * len(draws) / warm)
        print(
            f"{name}: {warm / len(draws) * 1e3:.3f} ms and {size:.0f} effective draws for each "
            f"curve; compiles in {first - warm:.1f} s"
        )
    print(f"{rates[0] / rates[1]:.0f} times NUTS in effective draws a second")


def coverage(count=10_000):
    for name, (model, x, *rest) in MODELS.items():
        truth, y, options = from_the_prior(model, x, *rest, count)
        analysis = lmjax.Analysis(model, x, y, **options)
        found, good = analysis.posterior(keep_draws=False), np.asarray(analysis.fit.success)
        low, high = np.array(list(found.intervals.values())).transpose(1, 2, 0)
        shares = np.mean(((low < truth) & (truth < high))[good], axis=0)
        print(
            f"{name}: cover {np.round(100 * shares, 1)}%; {good.mean():.1%} fitted, "
            f"{found.converged.mean():.1%} converged, {analysis.fit.ambiguous.mean():.0%} "
            f"ambiguous, {found.steps.mean():.0f} steps",
            flush=True,
        )


def scan():
    model, x, y, start = workloads().t2_map(jnp)[:4]
    analysis = lmjax.Analysis(model, x, y, start)
    for call in ("first call", "warm"):
        with PeakMemory() as memory:
            begun = time.perf_counter()
            found = jax.block_until_ready(analysis.posterior(keep_draws=False))
        print(
            f"the scan's {len(y):,} voxels, {call}: {time.perf_counter() - begun:.1f} s, "
            f"{memory.gigabytes:.2f} GB; {found.converged.mean():.1%} converged"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("speed", "coverage", "scan"):
        globals()[name]()
