"""Writes what a release promises to keep: `python -m tests.frozen.freeze`.

The files go into a folder named after `jaxrna.__version__`. None is ever overwritten.
"""

import dataclasses
import enum
import inspect
import pickle
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization

import jaxrna
from jaxrna import analysis, prox
from tests.helpers import train, transformations

HERE = Path(__file__).parent
START = {"w": np.zeros((2, 3), "float32"), "b": np.float32(0)}
PROX_INPUT = np.float32([[-3, -0.2, 0], [0.4, 1.5, 4]]), 0.7


def signature(function):
    """The parameters and their defaults, as text that Python can parse."""
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    return re.sub(r"<function .*? at \w+>", "...", text)


def _describe(name, thing):
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        yield f"{name}{signature(thing)}"
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in sorted(set(vars(thing)) - {field.name for field in fields}):
            if not member.startswith(("_", "tree_")):
                yield from _describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isfunction(thing) or inspect.ismethod(thing):
        yield f"{name}{signature(thing)}"
    else:
        yield name


def signatures():
    """One line for each public name."""
    return [
        line
        for module in (jaxrna, prox, analysis, jaxrna.plot)
        for name in module.__all__
        for line in _describe(f"{module.__name__}.{name}", getattr(module, name))
    ]


def loss(params):
    curvatures = jnp.linspace(1, 3, 6).reshape(2, 3)
    return jnp.sum(curvatures * (params["w"] - 1) ** 2) / 2 + 2 * (params["b"] - 1) ** 2


def checkpoint(optimizer):
    params, state, _ = train(optimizer, loss, START, 5)
    return {"params": params, "state": state, "best": jaxrna.eval_params(state, params)}


def halve(x, shift=1.0):
    return x / 2 + shift


def _halving(shift, memory_size):
    method = jaxrna.anderson(memory_size)
    return jaxrna.fixed_point(halve, 0.0, args=(shift,), method=method)


def results():
    """One of each kind of result."""
    grid = {"shift": [3.0, 1.0, 2.0], "memory_size": [1, 2]}
    short = {"method": optax.sgd(0.1), "max_steps": 3, "trace": True}
    return {
        "failure": jaxrna.minimize(lambda p: (loss(p), 7), START, has_aux=True, **short),
        "saddle": jaxrna.primal_dual(
            jnp.eye(2), prox.l1(1.0), prox.squared_l2(1.0, 3.0), jnp.zeros(2), rtol=1e-6
        ),
        "status": jaxrna.Status.STALLED,
        "iterate": jaxrna.Iterate(START, 1.0, 2.0, None, 3, 4),
        "history": jaxrna.record(halve, 0.0, 3),
        "sweep": jaxrna.sweep(_halving, grid, static=["memory_size"]),
        "diagnosis": analysis.diagnose(halve, 0.0),
        "ellipse": analysis.block_ellipse(jnp.eye(2, k=1)),
        "bound": analysis.PerturbationBound(1.0, 2.0),
    }


def proxes():
    """One of each prox, by name."""
    labels = np.float32([[1, -1, 1], [-1, 1, 1]])
    return {
        "zero": prox.zero(),
        "l1": prox.l1(0.5),
        "l21": prox.l21(0.5, 0),
        "squared_l2": prox.squared_l2(2.0, 1.0),
        "box": prox.box(-1.0, 1.0),
        "huber": prox.huber(0.5, 2.0),
        "hinge": prox.hinge(labels),
        "logistic": prox.logistic(labels),
        "conjugate": prox.conjugate(prox.l1(0.5)),
        "poisson": prox.poisson(labels + 2),
        "l2_ball": prox.l2_ball(2.0, 0.5, 1),
        "simplex": prox.simplex(2.0, 1),
        "affine": prox.affine(np.float32([[1, 2]]), 1.0),
        "linear": prox.linear(labels, prox.l1(0.5, 1.0)),
        "separable": prox.separable(prox.l1(0.5)),
    }


def main():
    files = {
        "signatures.txt": "\n".join([*signatures(), ""]).encode(),
        "results.pickle": pickle.dumps(results()),
        "proxes.pickle": pickle.dumps([(p, p(*PROX_INPUT)) for p in proxes().values()]),
    }
    for name, make in transformations().items():
        stored = checkpoint(make())
        files[f"{name}.msgpack"] = serialization.to_bytes(stored)
        files[f"{name}.pickle"] = pickle.dumps(stored)
    folder = HERE / jaxrna.__version__
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        if not (folder / name).exists():
            (folder / name).write_bytes(content)
            print(f"Wrote {folder / name}")


if __name__ == "__main__":
    main()
