"""Models from many fields in SI units, to be fitted with no start. The search was tuned on the
first half alone.
"""

import numpy as np
from scipy import special

K_B, CHARGE, PLANCK, LIGHT, GAS, TAU = (
    1.380649e-23,
    1.602177e-19,
    6.62607e-34,
    2.99792e8,
    8.314,
    2 * np.pi,
)
lin, geo, exp = np.linspace, np.geomspace, np.exp

# name: the model, x, and the true parameters
TUNED = {
    "arrhenius": (lambda T, a, e: a * exp(-e / (GAS * T)), lin(290, 380, 30), [2e9, 6.2e4]),
    "planck": (
        lambda w, s, T: s / w**5 / np.expm1(PLANCK * LIGHT / K_B / (w * T)),
        lin(3e-7, 3e-6, 80),
        [3.7e-16, 4200],
    ),
    "diode": (
        lambda v, i, n: i * np.expm1(v * CHARGE / K_B / (n * 300)),
        lin(0.1, 0.65, 40),
        [2e-12, 1.4],
    ),
    "ringdown": (
        lambda t, a, tau, f, p: a * exp(-t / tau) * np.sin(TAU * f * t + p),
        lin(0, 5e-6, 300),
        [0.02, 2e-6, 7.3e6, 1],
    ),
    "resonator": (
        lambda f, a, f0, q: a / np.sqrt((1 - (f / f0) ** 2) ** 2 + (f / f0 / q) ** 2),
        lin(2e4, 5e4, 150),
        [1e-9, 32768, 25],
    ),
    "dose": (
        lambda c, lo, hi, ec, n: lo + (hi - lo) / (1 + (ec / c) ** n),
        geo(1e-10, 1e-4, 24),
        [5, 98, 3e-8, 1.3],
    ),
    "bateman": (
        lambda t, d, ka, ke: d * (exp(-ke * t) - exp(-ka * t)),
        lin(0, 86400, 25),
        [8e-3, 4e-4, 2.5e-5],
    ),
    "two lines": (
        lambda w, a, m, s, b, n, r, c: (
            a * exp(-(((w - m) / s) ** 2)) + b * exp(-(((w - n) / r) ** 2)) + c
        ),
        lin(5.88e-7, 5.91e-7, 200),
        [900, 5.89e-7, 8e-11, 450, 5.896e-7, 9e-11, 40],
    ),
    "gompertz": (lambda t, k, b, c: k * exp(-b * exp(-c * t)), lin(0, 2e5, 40), [3e9, 8, 4e-5]),
    "logistic growth": (
        lambda t, k, n, r: k / (1 + (k / n - 1) * exp(-r * t)),
        lin(0, 3e9, 40),
        [3e8, 4e6, 2.4e-9],
    ),
    "diffusion": (
        lambda x, c, d: c * special.erfc(x / (2 * np.sqrt(d * 3600))),
        lin(0, 4e-6, 50),
        [1e25, 3e-16],
    ),
    "stretched": (
        lambda t, a, tau, b: a * exp(-((t / tau) ** b)),
        geo(1e-9, 1e-4, 60),
        [1, 8e-7, 0.6],
    ),
    "carreau": (
        lambda g, z, lam, n: z * (1 + (lam * g) ** 2) ** ((n - 1) / 2),
        geo(1e-2, 1e4, 40),
        [1200, 0.8, 0.35],
    ),
    "fermi edge": (
        lambda e, a, mu, T, c: a / (exp((e - mu) / (K_B * T)) + 1) + c,
        lin(2.68e-18, 2.72e-18, 90),
        [3e4, 2.702e-18, 120, 800],
    ),
    "impedance": (
        lambda f, r0, r, c: r0 + r / (1 + 1j * TAU * f * r * c),
        geo(1, 1e6, 50),
        [20, 450, 2e-6],
    ),
    "morse": (
        lambda r, d, a, r0: d * (1 - exp(-a * (r - r0))) ** 2,
        lin(5e-11, 3e-10, 50),
        [7.6e-19, 1.9e10, 7.4e-11],
    ),
    "beats": (
        lambda t, a, f, b, g: a * np.cos(TAU * f * t) + b * np.cos(TAU * g * t),
        lin(0, 0.1, 400),
        [1, 440, 0.5, 660],
    ),
    "antoine": (lambda T, a, b, c: 10 ** (a - b / (T + c)), lin(280, 370, 30), [10.2, 1730, -39.7]),
    "single slit": (
        lambda x, a, w, x0: a * np.sinc((x - x0) / w) ** 2,
        lin(-0.02, 0.02, 161),
        [3e-6, 4e-3, 1.5e-3],
    ),
    "van genuchten": (
        lambda h, r, s, a, n: r + (s - r) / (1 + (a * h) ** n) ** (1 - 1 / n),
        geo(100, 1.5e6, 25),
        [0.06, 0.43, 3.6e-4, 1.6],
    ),
}
HELD_OUT = {
    "richardson": (
        lambda T, a, w: a * T**2 * exp(-w / (K_B * T)),
        lin(1800, 2600, 30),
        [6e5, 7.2e-19],
    ),
    "rabi": (
        lambda t, a, w, tau, c: a * np.sin(w * t / 2) ** 2 * exp(-t / tau) + c,
        lin(0, 2e-6, 150),
        [0.9, 3.1e7, 3e-6, 0.04],
    ),
    "fano": (
        lambda e, a, e0, g, q: a * (q + (e - e0) / g) ** 2 / (1 + ((e - e0) / g) ** 2),
        lin(9.5e-18, 9.75e-18, 120),
        [1e-22, 9.63e-18, 6e-21, -2.7],
    ),
    "sips": (
        lambda p, q, k, n: q * (k * p) ** n / (1 + (k * p) ** n),
        geo(1e2, 1e7, 30),
        [4.2, 2e-5, 0.8],
    ),
    "haldane": (
        lambda s, v, km, ki: v * s / (km + s + s**2 / ki),
        geo(1e-6, 1e-1, 30),
        [3e-7, 8e-5, 6e-3],
    ),
    "fcs": (
        lambda t, n, td, tt, f: (1 + f * exp(-t / tt)) / (n * (1 + t / td)),
        geo(1e-7, 1, 90),
        [4, 3e-4, 3e-6, 0.25],
    ),
    "inversion": (
        lambda t, m, b, t1: np.abs(m * (1 - b * exp(-t / t1))),
        geo(0.02, 6, 20),
        [1500, 1.9, 0.85],
    ),
    "sersic": (
        lambda r, i, re, n: i * exp(-(2 * n - 1 / 3) * ((r / re) ** (1 / n) - 1)),
        lin(1e19, 4e20, 60),
        [2e-8, 1.2e20, 2.5],
    ),
    "schechter": (
        lambda L, p, s, a: p * (L / s) ** a * exp(-L / s),
        geo(1e35, 2e37, 30),
        [4e-10, 4e36, -0.4],
    ),
    "weibull": (lambda s, s0, m: 1 - exp(-((s / s0) ** m)), lin(1e8, 5e8, 40), [3.2e8, 9]),
    "voce": (
        lambda e, y, q, b, h: y + q * (1 - exp(-b * e)) + h * e,
        lin(0, 0.2, 60),
        [2.5e8, 1.6e8, 35, 4e8],
    ),
    "vft": (lambda T, a, b, t0: a + b / (T - t0), lin(800, 1600, 30), [-2.6, 4300, 530]),
    "tide": (
        lambda t, a, p, ph, c: a * np.cos(TAU * t / p - ph) + c,
        lin(0, 6e5, 170),
        [1.4, 44712, 2.2, 3],
    ),
    "lorentz doublet": (
        lambda f, a, f0, d, w: (
            a / (1 + ((f - f0 - d) / w) ** 2) + a / (1 + ((f - f0 + d) / w) ** 2)
        ),
        lin(2.8e9, 2.94e9, 200),
        [-0.03, 2.87e9, 2.4e7, 4e6],
    ),
    "lognormal": (
        lambda d, n, m, s: n * exp(-(np.log(d / m) ** 2) / (2 * s**2)),
        geo(1e-8, 1e-5, 60),
        [2e10, 1.8e-7, 0.5],
    ),
    "three lifetimes": (
        lambda t, a, p, b, q, c, r: a * exp(-t / p) + b * exp(-t / q) + c * exp(-t / r),
        geo(1e-11, 5e-8, 120),
        [5e3, 1.2e-10, 3e3, 1e-9, 1e3, 8e-9],
    ),
    "langevin": (
        lambda B, ms, mu: ms * (1 / np.tanh(mu * B / (K_B * 300)) - K_B * 300 / (mu * B)),
        lin(0.005, 1, 50),
        [4e5, 1.2e-19],
    ),
    "cole": (
        lambda f, e, d, tau, a: e + d / (1 + (1j * TAU * f * tau) ** a),
        geo(1e8, 1e12, 50),
        [5, 73, 8.3e-12, 0.9],
    ),
    "knife edge": (
        lambda x, p, x0, w, c: p / 2 * (1 + special.erf(2**0.5 * (x - x0) / w)) + c,
        lin(0.012, 0.014, 60),
        [5e-3, 0.01312, 1.6e-4, 1e-4],
    ),
    "omori": (lambda t, k, c, p: k / (c + t) ** p, geo(60, 1e7, 50), [40, 3000, 1.1]),
}


def problem(name):
    """The model, x, y with noise of 1% of its range, and the cost of the true parameters."""
    model, x, truth = (TUNED | HELD_OUT)[name]
    curve = model(x, *truth)
    noise = np.random.default_rng(len(name)).normal(0, 0.01 * np.ptp(np.abs(curve)), (2, len(x)))
    y = curve + (noise[0] + 1j * noise[1] if np.iscomplexobj(curve) else noise[0])
    return model, x, y, 0.5 * np.sum(np.abs(y - curve) ** 2)
