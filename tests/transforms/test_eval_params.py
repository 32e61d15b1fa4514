"""`eval_params` under wrappers that show an optimizer another layout of the params."""

import itertools
from typing import NamedTuple

import chex
import jax
import numpy as np
import optax
import pytest
from optax.contrib import split_real_and_imaginary as split

import jaxrna
from jaxrna.transforms import layouts


class Filter(NamedTuple):
    estimate: np.ndarray
    imaginary: np.ndarray


SQUARE = np.float32([[1, 2], [3, 4]])
REAL = {"a": np.float32([5, 6, 7]), "b": SQUARE, "c": np.float32(8), "d": np.ones(9, "f")}
COMPLEX = {**REAL, "b": SQUARE + np.complex64(2j) * SQUARE.T}
MASK = {"a": False, "b": True, "c": True, "d": False}


def masked(inner):
    return optax.masked(inner, MASK)


CASES = {
    "flatten of a matrix": (optax.flatten, SQUARE),
    "flatten of a scalar": (optax.flatten, np.float32(2)),
    "flatten": (optax.flatten, {**COMPLEX, "empty": np.ones(0, "f"), "none": None}),
    "masked flatten": (lambda o: masked(optax.flatten(o)), REAL),
    "split": (split, COMPLEX),
    "split of an array": (split, COMPLEX["b"]),
    "split flatten": (lambda o: split(optax.flatten(o)), COMPLEX),
    "split flatten of an array": (lambda o: split(optax.flatten(o)), COMPLEX["b"]),
    "flatten split": (lambda o: optax.flatten(split(o)), COMPLEX),
    "masked split": (lambda o: masked(split(o)), COMPLEX),
    "field names": (lambda o: optax.chain(optax.trace(0.5), o), Filter(SQUARE, SQUARE)),
}


def accept(optimizer, params):
    """The state after the first update, which accepts `params`."""
    return jax.jit(lambda p: optimizer.update(p, optimizer.init(p), p)[1])(params)


@pytest.mark.parametrize("name", CASES)
def test_it_gives_the_last_accepted_point(name):
    wrap, accepted = CASES[name]
    state = accept(wrap(jaxrna.anderson(1)), accepted)
    trial = jax.tree.map(lambda x: x + np.float32(100), accepted)
    expected = accepted
    if "masked" in name:
        expected = {k: (accepted if MASK[k] else trial)[k] for k in MASK}
    found = jax.jit(jaxrna.eval_params)(state, trial)
    chex.assert_trees_all_equal(found, expected)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)


def test_it_refuses_to_guess_which_leaves_a_flat_vector_holds():
    params = {"a": SQUARE, "b": -SQUARE}
    inner = optax.flatten(jaxrna.anderson(1))
    state = accept(optax.masked(inner, {"a": False, "b": True}), params)
    with pytest.raises(ValueError, match="fits several choices"):
        jaxrna.eval_params(state, params)
    chex.assert_trees_all_equal(jaxrna.eval_params(state, {"b": SQUARE}), {"b": -SQUARE})


@pytest.mark.parametrize("other", [{"z": SQUARE}, {"a": SQUARE[0]}, SQUARE])
def test_other_params_raise(other):
    with pytest.raises(ValueError, match="that this state was made for"):
        jaxrna.eval_params(jaxrna.anderson(1).init({"a": SQUARE}), other)


def test_the_search_for_leaves_equals_brute_force():
    sizes = dict(enumerate([3, 3, 10, 1, 25]))
    paths = {(jax.tree_util.SequenceKey(k),): size for k, size in sizes.items()}
    subsets = [list(s) for n in range(6) for s in itertools.combinations(paths, n)]
    for total in range(1, 45):
        right = [s for s in subsets if sum(map(paths.get, s)) == total]
        if len(right) == 1:
            assert layouts._selected(paths, total) == right[0]
        else:
            with pytest.raises(ValueError, match="fits several" if right else "fits no"):
                layouts._selected(paths, total)
