"""Record a release: `PYTHONPATH=<its checkout> python record.py <its commit>`.

The folder that this writes is what tests/test_promises.py holds every later version to.
"""

import dataclasses
import enum
import inspect
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np

import lmjax

TIMES = np.arange(6.0)
CURVES = np.array([[3.0], [7.0]]) * np.exp(-0.5 * TIMES) + 0.01 * (-1) ** TIMES
SUBMODULES = ["damping", "models", "optax", "plot", "scipy", "sparse", "stats", "strategies"]


def members(value):
    if issubclass(value, enum.Enum):
        return [f"{member.name}={member.value}" for member in value]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return sorted(name for name in {*vars(value), *(f.name for f in fields)} if name[0] != "_")


def arguments(value):
    """Each as its name, a star if it is a keyword only, and an equals sign if it is optional."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in parameters
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def public_names():
    found, modules = {}, {"lmjax": lmjax} | {f"lmjax.{n}": getattr(lmjax, n) for n in SUBMODULES}
    while modules:
        prefix, module = modules.popitem()
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value):
                modules[f"{prefix}.{name}"] = value
                continue
            is_enum = isinstance(value, enum.EnumType)
            found[f"{prefix}.{name}"] = {
                "members": members(value) if inspect.isclass(value) else [],
                "arguments": [] if is_enum else arguments(value),
            }
    return dict(sorted(found.items()))


def root_of_two(params):
    return params["root"] ** 2 - 2


def results():
    start, optimizer = {"root": jnp.array(1.0)}, lmjax.optax.levenberg_marquardt()
    return (
        lmjax.fit(lambda t, top, rate: top * jnp.exp(-rate * t), TIMES, CURVES, [1, 1]),
        lmjax.solve(root_of_two, start, history=True, stopping=lmjax.Stopping(max_steps=12)),
        optimizer.update(None, optimizer.init(start), start, residual_fn=root_of_two)[1],
    )


def sparse_problems():
    """By file name."""
    values = np.sin(np.arange(1.0, 40))

    def graph(group):
        size = group.tangent_dim
        poses = jax.vmap(group.exp)(values[: 5 * size].reshape(5, size))
        own, measured = (jax.tree.map(lambda a, k=k: a[k], poses) for k in (np.s_[:3], np.s_[3:]))
        information = np.tile(np.diag(np.arange(1.0, size + 1)) + 0.25, (2, 1, 1))
        held = np.array([False, True, False])
        return lmjax.models.pose_graph(
            own, [0, 2], [1, 1], measured, information, fixed=held, labels=[2, 5, 9]
        )

    cameras, points, pixels = values[:18].reshape(2, 9), values[18:24].reshape(2, 3), values[24:30]
    return {
        "bundle.bal.txt": lmjax.models.bundle(
            cameras, points, [0, 1, 1], [0, 0, 1], pixels.reshape(3, 2)
        ),
        "plane.g2o.txt": graph(jaxlie.SE2),
        "space.g2o.txt": graph(jaxlie.SE3),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in public_names().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "results.pickle").write_bytes(pickle.dumps(results()))
    for name, problem in sparse_problems().items():
        write = lmjax.models.write_bal if ".bal" in name else lmjax.models.write_g2o
        write(folder / name, problem)
