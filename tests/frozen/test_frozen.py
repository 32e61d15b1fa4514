"""What earlier releases promised: signatures, checkpoints and pickles.

freeze.py wrote each folder beside this file, with the code of that release. A private
module path is kept only if one of these pickles names it.
"""

import ast
import pickle
import pkgutil
import re

import chex
import jax
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jaxrna
from tests.frozen import freeze
from tests.frozen.freeze import HERE, START, loss
from tests.helpers import train, transformations

RELEASES = sorted(file.parent for file in HERE.glob("*/signatures.txt"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def parameters(text):
    """The positional and the keyword-only parameters, as (name, default or None)."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    return [
        [(a.arg, d and ast.unparse(d)) for a, d in zip(*pair, strict=True)]
        for pair in ((found.args, defaults), (found.kwonlyargs, found.kw_defaults))
    ]


def extends(new, old):
    """Whether signature `new` is `old` with nothing but optional parameters added."""
    (positional, keywords), (old_positional, old_keywords) = map(parameters, (new, old))
    added = set(positional + keywords) - set(old_positional + old_keywords)
    return (
        positional[: len(old_positional)] == old_positional
        and [p for p in keywords if p in old_keywords] == old_keywords
        and all(default is not None for _, default in added)
    )


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        ("(a, b=1, *, c=2, d=3)", True),
        ("(a, b=1, x=0, *, c=2, y=0, d=3, z=0)", True),
        ("(a, *, c=2, d=3)", False),
        ("(a, b=1, *, c=2)", False),
        ("(x, b=1, *, c=2, d=3)", False),
        ("(a, x=0, b=1, *, c=2, d=3)", False),
        ("(a, b=1, *, d=3, c=2)", False),
        ("(a, *, b=1, c=2, d=3)", False),
        ("(a, b=1, *, c=2, d=4)", False),
        ("(a, b=1, *, c=2, d=3, x)", False),
    ],
)
def test_only_optional_additions_extend_a_signature(new, allowed):
    assert extends(new, "(a, b=1, *, c=2, d=3)") == allowed


def by_name(lines):
    return dict(re.fullmatch(r"([\w.]+)(.*)", line).groups() for line in lines)


def unannounced_breaks(now, then, changelog, version):
    """The names that have gone or changed, with no upgrade step since that version."""
    news = changelog.partition(f"\n## {version}\n")[0]
    steps = "".join(re.findall(r"^### Upgrading\n(.*?)(?=^#|\Z)", news, re.M | re.S))

    def is_kept(name, old):
        if name not in now:
            return False
        # Programs unpack a NamedTuple, so it cannot gain a field.
        is_tuple = hasattr(pkgutil.resolve_name(name), "_fields")
        return now[name] == old or (
            old[:1] == "(" and not is_tuple and extends(now[name], old)
        )

    return [n for n, old in then.items() if not is_kept(n, old) and f"`{n}`" not in steps]


def test_a_public_signature_changes_only_with_an_upgrade_step(release):
    then = by_name((release / "signatures.txt").read_text().splitlines())
    changelog = (HERE.parent.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    assert not unannounced_breaks(
        by_name(freeze.signatures()), then, changelog, release.name
    )


@pytest.mark.parametrize("now", [{}, {"jaxrna.rna": "(b)"}], ids=["gone", "changed"])
def test_only_a_later_upgrade_step_announces_a_break(now):
    def breaks(changelog):
        return unannounced_breaks(now, {"jaxrna.rna": "(a)"}, changelog, "1.0")

    step = "\n### Upgrading\n- `jaxrna.rna`: do so.\n"
    assert not breaks(f"\n## 2.0\n{step}\n## 1.0\n")
    assert breaks(f"\n## 2.0\n\n## 1.0\n{step}")
    assert breaks(f"\n## 2.0\n{step.replace('Upgrading', 'New')}\n## 1.0\n")


def stored_checkpoints(name, blank):
    for file in HERE.glob(f"*/{name}.msgpack"):
        stored = serialization.from_bytes(blank, file.read_bytes())
        whole = serialization.msgpack_restore(file.read_bytes())
        assert len(jax.tree.leaves(stored)) == len(jax.tree.leaves(whole))
        yield stored
        yield pickle.loads(file.with_suffix(".pickle").read_bytes())


@pytest.mark.parametrize("name", sorted({file.stem for file in HERE.glob("*/*.msgpack")}))
def test_stored_checkpoints_open_whole_and_run_on(name):
    optimizer = transformations()[name]()
    blank = {"params": START, "state": optimizer.init(START), "best": START}

    @jax.jit
    def resume(params, state):
        resumed = optax.GradientTransformationExtraArgs(lambda _: state, optimizer.update)
        last, last_state, _ = train(resumed, loss, params, 8)
        return jaxrna.eval_params(state, params), jaxrna.eval_params(last_state, last)

    for stored in stored_checkpoints(name, blank):
        assert jax.tree.structure(stored) == jax.tree.structure(blank)
        chex.assert_trees_all_equal_shapes_and_dtypes(stored, blank)
        best, later = resume(stored["params"], stored["state"])
        chex.assert_trees_all_close(best, stored["best"], rtol=1e-5)
        assert loss(later) < loss(best) / 10 + 1e-9


def test_the_latest_release_froze_every_optimizer_that_it_had():
    frozen = {file.stem for file in (HERE / jaxrna.__version__).glob("*.msgpack")}
    assert frozen >= set(transformations())


def test_every_prox_is_among_those_to_freeze():
    assert set(freeze.proxes()) == set(jaxrna.prox.__all__) - {"Prox"}


def test_pickled_results_open_and_work(release):
    stored = pickle.loads((release / "results.pickle").read_bytes())
    failure = jax.jit(lambda solution: solution)(stored["failure"])
    assert failure.status == jaxrna.Status.MAX_STEPS
    assert "MAX_STEPS" in str(stored["failure"])
    assert (failure.aux, failure.num_steps) == (7, 3)
    assert_allclose([failure.value, failure.trace.value[-1]], loss(failure.x), rtol=1e-6)
    assert stored["saddle"].success
    assert_allclose([stored["saddle"].x, stored["saddle"].dual], [[2, 2], [1, 1]], 1e-4)
    assert stored["status"] is jaxrna.Status.STALLED
    if release.name != "0.1.0":
        assert stored["iterate"].num_evals == 4
    assert_allclose(jaxrna.extrapolate(stored["history"]), 2, rtol=1e-4)

    runs = jax.tree.map(lambda x: x, stored["sweep"])
    assert runs.best(lambda s: s.x.round(2))[0] == {"shift": 1.0, "memory_size": 1}
    assert_allclose(runs.columns()["x"], np.repeat([6, 2, 4], 2), rtol=1e-3)
    assert str(stored["sweep"]).startswith("Sweep of 3 shift x 2 memory_size")

    assert "gains a digit in about 4 steps" in " ".join(str(stored["diagnosis"]).split())
    assert_allclose(abs(stored["ellipse"].boundary()), 0.5, rtol=1e-6)
    assert stored["bound"].stability == 2


def test_pickled_proxes_open_and_work(release):
    proxes, expected = zip(
        *pickle.loads((release / "proxes.pickle").read_bytes()), strict=True
    )
    found = jax.jit(lambda proxes: [p(*freeze.PROX_INPUT) for p in proxes])(proxes)
    assert_allclose(found, expected, atol=1e-6)
