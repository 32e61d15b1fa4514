"""What a release freezes: public signatures, and optimizer states in checkpoints.

Lines may be added to signatures.txt, and checkpoints beside the old ones. To write the
files for a new version, run `python -m tests.frozen.test_frozen`.
"""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import train, transformations

HERE = Path(__file__).parent
START = {"w": np.zeros((2, 3), "float32"), "b": np.float32(0)}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    return re.sub(r"<function .*? at \w+>", "...", text)


def describe(name, thing):
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        yield f"{name}{signature(thing)}"
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in sorted(set(vars(thing)) - {field.name for field in fields}):
            if not member.startswith(("_", "tree_")):
                yield from describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isroutine(thing):
        is_plain = inspect.isfunction(thing) or inspect.ismethod(thing)
        yield f"{name}{signature(thing)}" if is_plain else name
    else:
        yield name


def public_names():
    return [
        line
        for module in (jaxrna, jaxrna.prox, jaxrna.analysis, jaxrna.plot)
        for name in module.__all__
        for line in describe(f"{module.__name__}.{name}", getattr(module, name))
    ]


def test_the_public_signatures():
    assert public_names() == (HERE / "signatures.txt").read_text().splitlines()


def loss(params):
    curvatures = jnp.linspace(1, 3, 6).reshape(2, 3)
    return jnp.sum(curvatures * (params["w"] - 1) ** 2) / 2 + 2 * (params["b"] - 1) ** 2


def checkpoint(optimizer):
    params, state, _ = train(optimizer, loss, START, 5)
    return {"params": params, "state": state, "best": jaxrna.eval_params(state, params)}


@pytest.mark.parametrize("name", transformations())
def test_stored_checkpoints_open_whole_and_run_on(name):
    optimizer = transformations()[name]()
    blank = {"params": START, "state": optimizer.init(START), "best": START}
    files = list(HERE.glob(f"*/{name}.msgpack"))
    assert files
    for file in files:
        stored = serialization.from_bytes(blank, file.read_bytes())
        whole = serialization.msgpack_restore(file.read_bytes())
        assert len(jax.tree.leaves(stored)) == len(jax.tree.leaves(whole))
        best = jaxrna.eval_params(stored["state"], stored["params"])
        assert_allclose(best["w"], stored["best"]["w"], rtol=1e-5)

        resumed = optax.GradientTransformationExtraArgs(
            lambda _, state=stored["state"]: state, optimizer.update
        )
        params, state, _ = train(resumed, loss, stored["params"], 8)
        assert loss(jaxrna.eval_params(state, params)) < loss(best) / 10 + 1e-9


if __name__ == "__main__":
    (HERE / "signatures.txt").write_text("\n".join(public_names()) + "\n")
    folder = HERE / jaxrna.__version__
    folder.mkdir()  # Fails rather than overwrite a released version's checkpoints.
    for name, make in transformations().items():
        (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(checkpoint(make())))
