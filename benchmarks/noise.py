"""Fits by likelihood: Rician magnitudes beside the plain fit, Boehm's ODE, and lsqfit's answers."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import lmjax
from benchmarks.harness import measure, measure_in_turns, shared

RATES = ("decay", "out_hetero", "out_homo", "in_hetero", "in_homo", "phos")
STEPS = 400  # between two readings


def rician():
    for is_wide in (False, True):
        with jax.enable_x64(is_wide):
            print("float64" if is_wide else "float32")
            magnitudes()


def magnitudes(count=100_000):
    def echo(t, height, t2):
        return height * jnp.exp(-t / t2)

    t, rng = np.linspace(10, 160, 16), np.random.default_rng(0)
    for height in (5, 20):
        mean = height * np.exp(-t / 50)
        y = np.hypot(rng.normal(mean, 1, (count, 16)), rng.normal(0, 1, (count, 16)))
        calls = {
            name: lambda y=y, start=(height, 40), loss=loss: lmjax.fit(
                echo, t, y, start, sigma=1.0, loss=loss
            )
            for name, loss in (("plain", None), ("Rician", "rician"))
        }
        found = measure_in_turns(calls, 3)
        for name, (first, warm, fit) in found.items():
            print(
                f"signal {height}, {name}: {warm * 1e3:.0f} ms, {warm / found['plain'].warm:.2f}x "
                f"(first call {first:.1f} s); {fit.success.mean():.2%} converged in "
                f"{fit.steps.mean():.1f} steps; median T2 {np.median(fit.params['t2']):.1f} of 50"
            )


def stat5(times, decay, out_hetero, out_homo, in_hetero, in_homo, phos):
    """Boehm et al. (2014). Each dimer's step is exponential, since their import is stiff."""
    volumes, specific = 0.45 / 1.4, 0.107
    rates_in = jnp.stack([in_homo, in_hetero, in_homo])
    rates_out = jnp.stack([out_homo, out_hetero, out_homo])

    def free(dimers, nuclear):
        bound = dimers + volumes * nuclear
        return 207.6 * 0.693 - 2 * bound[0] - bound[1], 207.6 * 0.307 - 2 * bound[2] - bound[1]

    def advanced(state, middle, t, h):
        a, b = free(*middle)
        made = 1.25e-7 * phos * jnp.exp(-decay * t) * jnp.stack([a * a, a * b, b * b])
        dimers = state[0] + (made - rates_in * state[0]) * -jnp.expm1(-rates_in * h) / rates_in
        moved = (made * h - (dimers - state[0])) / volumes
        share = -jnp.expm1(-rates_out * h)
        return dimers, state[1] * (1 - share) + moved * share / (rates_out * h)

    def run(steps):
        def interval(state, ends):
            h = (ends[1] - ends[0]) / steps

            def step(state, k):
                t = ends[0] + k * h
                middle = advanced(state, state, t + h / 4, h / 2)
                return advanced(state, middle, t + h / 2, h), None

            state = jax.lax.scan(step, state, jnp.arange(steps))[0]
            return state, state

        first = jnp.zeros(3), jnp.zeros(3)
        states = jax.lax.scan(interval, first, (times[:-1], times[1:]))[1]
        return [jnp.concatenate([jnp.zeros((1, 3)), own]).T for own in states]

    (aa, ab, bb), nuclear = run(STEPS)
    (a, b), s, r = free(jnp.stack([aa, ab, bb]), nuclear), specific, 1 - specific
    of_a, of_b = ab + s * a + 2 * s * aa, ab + r * b + 2 * r * bb
    return 100 * jnp.stack([(of_a - s * a) / of_a, (of_b - r * b) / of_b, of_a / (of_a + of_b)])


def boehm():
    times, *y = np.loadtxt(shared("data/fields/boehm_2014.csv"), delimiter=",", skiprows=1).T

    def noise(mean, of_a, of_b, of_ratio):
        return jnp.stack([of_a, of_b, of_ratio])[:, None]

    first, warm, fit = measure(
        lambda: lmjax.fit(stat5, times, np.array(y), sigma=noise, bounds=(1e-5, 1e5)), 1
    )
    print(f"Boehm, no start: {fit.cost:.3f}, {fit.status_name}; {warm:.1f} s (first {first:.1f} s)")


def correlated():
    import gvar
    import lsqfit

    t, rng = np.arange(1.0, 13), np.random.default_rng(0)

    def correlator(t, a, e, b, f):
        return a * np.exp(-e * t) + b * np.exp(-f * t)

    mean, names = correlator(t, 0.5, 0.3, 0.4, 0.9), ("a", "e", "b", "f")
    covariance = 1e-4 * np.outer(mean, mean) * 0.8 ** np.abs(t - t[:, None])
    y = rng.multivariate_normal(mean, covariance)
    prior = [0.4, 0.35, 0.5, 1.0], np.outer(w := [0.3, 0.1, 0.3, 0.3], w) * (0.3 + 0.7 * np.eye(4))
    peer = lsqfit.nonlinear_fit(
        (t, gvar.gvar(y, covariance)), lambda t, p: correlator(t, *p), gvar.gvar(*prior), tol=1e-14
    )
    ours = lmjax.Analysis(
        correlator, t, y, data_covariance=covariance, absolute_sigma=True, priors={names: prior}
    )
    pairs = (ours.fit.params, peer.pmean), (ours.fit.stderr, peer.psdev)
    values, errors = (np.abs(np.array(list(a.values())) / b - 1).max() for a, b in pairs)
    print(
        f"lsqfit: values within {values:.0e}, errors within {errors:.0e}; evidence "
        f"{ours.log_evidence:.8f} and {peer.logGBF:.8f}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("rician", "boehm", "correlated"):
        globals()[name]()
