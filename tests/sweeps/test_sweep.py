"""`sweep` on one device. tests/devices covers several."""

import gc
import itertools
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
from numpy.testing import assert_allclose

import jaxrna
from jaxrna.solvers.loop import driver
from tests.helpers import compilations, spd

A = spd(np.linspace(0.1, 1, 5))


def solve(a, regularization, memory_size, step):
    method = jaxrna.online_rna(optax.sgd(step), memory_size, regularization=regularization)
    return jaxrna.minimize(
        lambda x: x @ a @ x / 2 - x.sum(), np.zeros(5), method=method, max_steps=60
    )


def test_equals_the_runs_made_one_by_one(x64):
    grid = {"regularization": [1e-6, 1.0], "memory_size": [1, 3], "step": [0.5, 1.0, 1e200]}
    runs = jaxrna.sweep(solve, grid, args=(A,), static=["memory_size"], batch_size=4)
    single = jax.jit(solve, static_argnums=2)
    for index in np.ndindex(runs.shape):
        alone = single(A, *(v[i] for v, i in zip(grid.values(), index, strict=True)))
        assert_allclose(runs.results.x[index], alone.x, atol=1e-7)
        assert runs.results.status[index] == alone.status
    assert not runs.results.success[..., 2].any()
    assert np.isfinite(runs.results.x).all()

    point, best = runs.best(lambda s: jnp.where(s.success, s.num_evals, jnp.nan))
    assert (point["regularization"], point["memory_size"]) == (1e-6, 3)
    table = pandas.DataFrame(runs.columns())
    assert table[table.success].num_evals.min() == best.num_evals
    assert list(table.columns[:3]) == list(grid)
    assert str(runs).startswith("Sweep of 2 regularization x 2 memory_size x 3 step\n")


def digits(tens, ones):
    return 10 * tens + ones


@pytest.mark.slow
def test_any_grid_with_any_batch_size():
    for rows, batch_size in itertools.product((1, 5), (1, 4, 7, 100)):
        grid = {"tens": range(rows), "ones": np.arange(3)}
        runs = jaxrna.sweep(digits, grid, batch_size=batch_size)
        assert (runs.results == 10 * np.arange(rows)[:, None] + np.arange(3)).all()


def test_a_repeated_call_compiles_nothing_and_shows_progress(capsys):
    jaxrna.sweep(digits, {"tens": [1, 2], "ones": [3, 4]}, progress=True)
    with compilations() as messages:
        jaxrna.sweep(digits, {"tens": [5, 6], "ones": [7, 8]}, progress=True)
    assert not messages
    assert "4/4" in capsys.readouterr().err


def test_axes_of_keys_pytrees_and_functions():
    def run(key, start, squash):
        return {"sum": squash(start["w"]).sum() + jax.random.uniform(key)}

    keys, starts = (
        jax.random.split(jax.random.key(0), 3),
        [{"w": np.ones(2)}, {"w": A[0, :2]}],
    )
    grid = {"key": keys, "start": starts, "squash": [jnp.sin, jnp.cos]}
    runs = jaxrna.sweep(run, grid, static="squash")
    assert_allclose(runs.results["sum"][2, 1, 1], run(keys[2], starts[1], jnp.cos)["sum"])
    assert runs.columns()["key"].tolist() == np.repeat(range(3), 4).tolist()


def test_a_nan_never_wins():
    runs = jaxrna.sweep(lambda x: jnp.sqrt(x), {"x": [-1.0, 9.0, 4.0]})
    assert runs.best() == ({"x": 4}, 2)
    with pytest.raises(ValueError, match="Every score is NaN"):
        runs.best(lambda root: root * jnp.nan)


def test_data_is_shared_and_batches_bound_the_width():
    def run(data, scale):
        return jnp.sort(data @ jnp.full(700, scale))[0]

    def whole(data):
        grid = {"scale": np.arange(64.0)}
        return jaxrna.sweep(run, grid, args=(data,), batch_size=16).results

    program = jax.jit(whole).lower(jnp.ones((900, 700))).as_text()
    assert "16x700xf32" in program
    assert "64x700" not in program
    assert "x900x700" not in program


@pytest.mark.parametrize("kind", [list, tuple, np.array, lambda w: dict(enumerate(w))])
def test_values_that_are_themselves_lists(kind):
    values = [kind(w) for w in ([1.0, 2.0], [3.0, 4.0], [-5.0, 6.0])]
    runs = jaxrna.sweep(lambda w, c: c * w[0] * w[1], {"w": values, "c": [1, 2]})
    assert runs.results.tolist() == [[2, 4], [12, 24], [-30, -60]]
    point, lowest = jax.jit(lambda runs: runs)(runs).best()
    assert (point["w"][0], point["w"][1], point["c"], lowest) == (-5, 6, 2, -60)
    assert runs.columns()["w"].tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(
    "values",
    [
        [1, 10**10],
        [1, 2**63],
        [1, 10**30],
        np.array([0, 2**32]),
        range(2**31 - 1, 2**31 + 1),
        [jnp.int32(1), 10**10],
        {"seed": np.array([1, -(10**10)])},
        [1.0, 1e300],
    ],
)
def test_values_that_do_not_fit_raise(values):
    with pytest.raises(ValueError, match=r"grid\['n'\] do not fit"):
        jaxrna.sweep(lambda n: n, {"n": values})


def test_large_values_that_fit_are_kept():
    assert jaxrna.sweep(lambda n: n, {"n": [1, 1e10, np.inf]}).results[1] == 1e10
    with jax.enable_x64(True):
        assert jaxrna.sweep(lambda n: n, {"n": [1, 10**10]}).results.tolist()[1] == 10**10


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"a": {"u": np.ones(3), "v": np.ones(2)}}, "same length"),
        ({"a": [None, None]}, "static="),
        ({"a": np.array(["x", "y"])}, "static="),
        ({"a": range(10**12)}, "size must be at most"),
        ({k: np.ones(2000) for k in "abc"}, "size must be at most"),
    ],
)
def test_grids_that_cannot_be_run_are_refused_at_once(grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxrna.sweep(lambda **_: 0, grid)


def test_a_stacked_pytree_or_keys_as_a_static_axis():
    def run(layer, key, shift):
        noise = jax.random.uniform(key)
        return jnp.ones(layer["width"]).sum() * layer["w"].sum() + shift + noise

    layers = {"width": np.array([2, 3]), "w": jnp.array([[1.0, 2.0], [3.0, 4.0]])}
    keys = jax.random.split(jax.random.key(0), 1)
    grid = {"layer": layers, "key": keys, "shift": pandas.Series([0, 100])}
    runs = jaxrna.sweep(run, grid, static=["layer", "key"])
    assert_allclose(
        runs.results[:, 0] - jax.random.uniform(keys[0]), [[6, 106], [21, 121]], 1e-6
    )
    assert runs.best()[0]["layer"]["width"] == 2


def test_traced_values_agree_with_concrete_ones():
    def swept(tens):
        return jaxrna.sweep(digits, {"tens": [1.0, tens], "ones": [0, 5]}).results

    assert jax.jit(swept)(2.0).tolist() == swept(2.0).tolist() == [[10, 15], [20, 25]]
    assert jax.grad(lambda tens: swept(tens).sum())(2.0) == 20


class Model:
    target = 1.0

    def fit(self, rate):
        method = optax.sgd(rate)
        return jaxrna.fixed_point(lambda x: self.target + 0 * x, 0.0, method=method).x


def test_it_runs_the_function_as_it_is_now():
    model, held, box = Model(), np.ones(1), types.SimpleNamespace(shift=0.0)

    def shifted(box, rate):
        return rate * scale * held[0] + box.shift

    for scale, held[0], box.shift, model.target in (
        (1, 1, 0, 1.0),
        (2, 3, 4, jnp.array(5.0)),
    ):
        runs = jaxrna.sweep(shifted, {"rate": [1.0]}, args=(box,))
        assert runs.results[0] == scale * held[0] + box.shift
        assert_allclose(
            jaxrna.sweep(model.fit, {"rate": [0.5]}).results, model.target, 1e-4
        )


def test_a_solver_whose_method_holds_the_settings_is_traced_once(monkeypatch):
    iterate, traces = driver.iterate, []
    monkeypatch.setattr(driver, "iterate", lambda *args: traces.append(1) or iterate(*args))

    def one_step(rate):
        method = optax.chain(optax.sgd(factor * rate, rate), optax.scale(rate * 0 + scale))
        return jaxrna.fixed_point(jnp.cos, 0.0, method=method, max_steps=1).x

    for factor, scale in (1, 1), (1, 1), (2, 1), (1, 3):
        runs = jaxrna.sweep(one_step, {"rate": [0.1, 0.2]})
        assert_allclose(runs.results, factor * scale * np.array([0.1, 0.2]), rtol=1e-6)
    assert len(traces) == 1


def test_new_lambdas_over_new_arrays_compile_once_and_are_freed():
    def fit(value):
        target, weights = jnp.full(3, value), np.full(3, value, "float32")

        def run(ridge):
            def loss(x):
                return jnp.sum(
                    weights * jax.nn.softplus(x - target)
                    + (x - target) ** 2
                    - weights * x / 2
                )

            return jaxrna.minimize(
                loss, jnp.zeros(3), method=jaxrna.rna(5, regularization=ridge)
            ).x

        runs = jaxrna.sweep(run, {"ridge": [1e-6, 1e-4]})
        return np.asarray(runs.results), [weakref.ref(target), weakref.ref(weights)]

    references = fit(1.0)[1]
    with compilations() as messages:
        found, more = fit(2.0)
    assert not messages
    assert_allclose(found, 2, rtol=1e-3)
    gc.collect()
    assert [reference() for reference in references + more] == [None] * 4


@pytest.mark.slow
def test_derivatives_of_a_sweep_of_solves():
    def total(shift):
        def solve(rate):
            return jaxrna.fixed_point(
                lambda x: rate * x + shift, 0.0, method=optax.sgd(1.0)
            ).x

        return jaxrna.sweep(solve, {"rate": [0.5, 0.75]}).results.sum()

    assert_allclose(jax.jit(jax.grad(total))(1.0), 6, rtol=1e-3)


@pytest.mark.slow
def test_custom_derivatives_survive_in_every_batch():
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvps(lambda tangent, *_: tangent)

    def total(shift):
        grid = {"k": [2.0, 4.0]}
        return jaxrna.sweep(lambda k: rounded(k * shift), grid, batch_size=1).results.sum()

    assert jax.grad(total)(1.0) == jax.grad(jax.jit(total))(1.0) == 6
