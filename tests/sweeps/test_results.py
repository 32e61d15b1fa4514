"""Exploring the result of a sweep."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxrna


@pytest.fixture(scope="module")
def runs():
    def solve(kind, rate, x):
        scale = {"single": 1, "double": 2, None: 0}[kind]
        options = {"method": optax.sgd(1.0), "trace": True, "max_steps": 40}
        shift = scale * x * jnp.arange(4.0)
        return jaxrna.fixed_point(lambda y: rate * y + shift, jnp.zeros(4), **options)

    grid = {"kind": ["single", None], "rate": np.logspace(-9, -1, 5), "x": [1, 2, 3]}
    return jaxrna.sweep(solve, grid, static="kind")


def test_select_drops_the_axes_that_it_names(runs):
    part = runs.select(rate=0.1, kind="single")
    assert (list(part.grid), part.shape) == (["x"], (3,))
    assert_allclose(part.results.x, np.outer([1, 2, 3], range(4)) / 0.9, rtol=1e-3)
    assert not runs.select(kind=None).results.x.any()

    point, best = runs.best(lambda s: -s.x.sum())
    one = runs.select(**point)
    assert one.results.x.tolist() == best.x.tolist()
    assert one.best(lambda s: s.num_evals)[0] == {}
    assert str(one).startswith("Sweep of one point\n")


@pytest.mark.parametrize(
    ("values", "wanted", "index"),
    [
        (jnp.logspace(-12, -1, 12), 1e-11, 1),
        (np.arange(0, 1, 0.1), 0.3, 3),
        (jnp.linspace(-0.3, 0.7, 11), 0, 3),
        ([1.0, 1.000001, np.inf], 1.000001, 1),
        ([1.0, np.inf], np.inf, 1),
        ([5, 2, 1], 1.0, 2),
        ([(1, 2), (3, 4)], (3, 4), 1),
        ([(1, 2), (3, 4)], 1, 1),
        ([{"w": np.ones(2)}, {"w": np.zeros(2)}], {"w": np.zeros(2)}, 1),
        ([jnp.sin, jnp.cos], jnp.cos, 1),
    ],
)
def test_what_matches_a_value(values, wanted, index):
    runs = jaxrna.Sweep({"a": values}, jnp.arange(len(values)))
    assert runs.select(a=wanted).results == index


def test_a_key_is_matched_by_its_data():
    keys = jax.random.split(jax.random.key(0), 3)
    assert jaxrna.Sweep({"key": keys}, jnp.arange(3)).select(key=keys[2]).results == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"speed": 1}, r"\['speed'\], but the axes are \['kind', 'rate', 'x'\]"),
        ({"rate": 0}, "Its values are 1e-09, 1e-07, 1e-05, 0.001, 0.1"),
        ({"rate": 0.1001}, "no value 0.1001"),
        ({"x": 1.000001}, "Its values are 1, 2, 3"),
        ({"x": [1, 2]}, "Its values are 1, 2, 3"),
        ({"kind": "double"}, "Its values are single, None"),
    ],
)
def test_an_unknown_axis_or_value_lists_the_known_ones(runs, settings, message):
    with pytest.raises(ValueError, match=message):
        runs.select(**settings)


def test_a_dataset_has_every_leaf_and_goes_through_a_file(runs, tmp_path):
    runs.to_xarray().to_netcdf(tmp_path / "runs.nc", engine="scipy")
    data = xarray.load_dataset(tmp_path / "runs.nc", engine="scipy")
    assert data["result.x"].dims == ("kind", "rate", "x", "result.x_dim_0")
    assert data["trace.residual_norm"].shape == (2, 5, 3, 41)
    found = data["result.x"].sel(kind="single", x=2).sel(rate=0.1, method="nearest")
    assert_allclose(found, 2 * np.arange(4) / 0.9, rtol=1e-3)
    for name, column in runs.columns().items():
        assert name in runs.grid or (data[name].values.ravel() == column).all()


def test_a_dataset_of_keys_and_half_precision():
    grid = {"key": jax.random.split(jax.random.key(0), 3)}
    data = jaxrna.sweep(lambda key: (key, jnp.bfloat16(1.5)), grid).to_xarray()
    assert data["key"].values.tolist() == [0, 1, 2]
    assert (data["0"].values == jax.random.key_data(grid["key"])).all()
    assert data["1"].mean() == 1.5


def test_without_xarray_the_error_names_the_extra(runs, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="`xarray` extra"):
        runs.to_xarray()


def test_best_on_solutions_names_the_usual_scores(runs):
    with pytest.raises(TypeError, match=r"s\.num_evals.*s\.value"):
        runs.best()


def test_a_static_axis_may_be_a_dict_of_labelled_values():
    def steps(method, rate):
        found = jaxrna.fixed_point(lambda x: rate * x + 1, 0.0, method=method, rtol=1e-4)
        return found.num_steps

    methods = {"plain": optax.sgd(1.0), "fast": jaxrna.anderson(2)}
    runs = jaxrna.sweep(steps, {"method": methods, "rate": [0.9, 0.8]}, static="method")
    assert runs.best()[0]["method"] == "fast"
    assert runs.select(method="plain", rate=0.9).results > 80
    assert list(runs.columns()["method"]) == ["plain", "plain", "fast", "fast"]
    assert list(runs.to_xarray()["method"]) == ["plain", "fast"]
    with pytest.raises(TypeError, match="For labelled values, pass static='method'"):
        jaxrna.sweep(steps, {"method": methods, "rate": [0.9]})


def test_a_static_dict_of_stacks_is_still_a_pytree():
    grid = {"p": {"a": np.array([1, 2]), "b": np.array([10, 20])}}
    assert_allclose(
        jaxrna.sweep(lambda p: p["a"] + p["b"], grid, static="p").results, [11, 22]
    )
