"""The NIST StRD nonlinear regression problems: their models, and a reader for their files."""

import re
from inspect import Parameter, Signature
from typing import NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def saturation(x, *b):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(x, *b):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(x, *b):
    peaks = sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def rational(x, *b):
    split = (len(b) + 1) // 2
    above = sum(c * x**k for k, c in enumerate(b[:split]))
    return above / (1 + sum(c * x ** (k + 1) for k, c in enumerate(b[split:])))


def lanczos(x, *b):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def enso(x, *b):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


MODELS = {
    "Bennett5": lambda x, *b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda x, *b: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda x, *b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda x, *b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, *b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, *b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda x, *b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, *b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, *b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, *b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda x, *b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, *b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, *b: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


class Certified(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def read(path):
    lines = path.read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines[:60] if re.match(r"\s*b\d+ *=", line)]
    table, data = np.array(rows, float).T, np.loadtxt(lines[60:]).T
    y = np.log(data[0]) if path.stem == "Nelson" else data[0]
    return Certified(data[1:].squeeze(), y, table[:2], table[2], table[3])


def digits(found, certified):
    """The correct digits of the worst value, capped at 11."""
    error = np.max(np.abs(np.array(list(found)) / certified - 1))
    return float(-np.log10(np.maximum(error, 1e-11)))


def named(model, count):
    """With a name for each parameter, so that a fit with no start knows their number."""

    def own(x, **params):
        return model(x, *(params[f"b{k}"] for k in range(count)))

    names = ["x", *(f"b{k}" for k in range(count))]
    kinds = [Parameter.POSITIONAL_OR_KEYWORD] + [Parameter.KEYWORD_ONLY] * count
    own.__signature__ = Signature(list(map(Parameter, names, kinds)))
    return own
