"""What depends on the version of JAX, or on more than it promises."""

from typing import Any

import numpy as np


def remember_on_host(array: Any, values: np.ndarray) -> None:
    """Fill JAX's own cache of an array's values, without which `float` takes longer than a fit."""
    try:  # noqa: SIM105
        array._npy_value = values
    except AttributeError:
        pass
