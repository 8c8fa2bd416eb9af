"""Checks that the installed package imports whole, and fits a curve."""

import importlib
import pkgutil
import platform

import numpy as np

import lmjax

for module in pkgutil.walk_packages(lmjax.__path__, "lmjax."):
    importlib.import_module(module.name)

times = np.linspace(0, 4, 20)
fit = lmjax.fit(lambda t, top, rate: top * np.exp(-rate * t), times, 2 * np.exp(-times), [1, 2])
np.testing.assert_allclose(list(fit.params.values()), [2, 1], rtol=1e-4)
print(f"Python {platform.python_version()} fitted a curve.")
