"""The figures show the data that they were given."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxrna


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    plt.close(figure)


def test_convergence(ax):
    found = jaxrna.fixed_point(jnp.cos, 1.0, trace=True, max_steps=9)
    assert jaxrna.plot.convergence({"cosine": found}, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata()[:3], found.trace.residual_norm[:3])
    assert ax.get_legend().texts[0].get_text() == "cosine"
    with pytest.raises(ValueError, match="trace=True"):
        jaxrna.plot.convergence(jaxrna.fixed_point(jnp.cos, 1.0), ax=ax)


def test_heatmap(ax):
    runs = jaxrna.sweep(lambda a, b: a * b, {"a": [1, 2], "b": [3, 4, 5]})
    assert jaxrna.plot.heatmap(runs, ax=ax) is ax
    assert_allclose(ax.images[0].get_array(), [[3, 4, 5], [6, 8, 10]])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["3", "4", "5"]


def test_heatmap_marks_the_best_point_and_refuses_a_third_axis(ax):
    grid = {"a": [0.0, 1.0], "b": [1.0, 0.0, 3.0], "c": [1, 2]}
    runs = jaxrna.sweep(lambda a, b, c: c * a / b - b / a * a, grid)
    with pytest.raises(ValueError, match="select"):
        jaxrna.plot.heatmap(runs, ax=ax)
    jaxrna.plot.heatmap(runs.select(c=1), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[2, 1]]


def test_convergence_of_sweeps_and_batches(ax):
    def solve(rate, start):
        options = {"method": optax.sgd(1.0), "trace": True, "max_steps": 3}
        return jaxrna.fixed_point(lambda x: rate * x, start, **options)

    runs = jaxrna.sweep(solve, {"rate": [0.1, 0.5], "start": [1.0, 2.0]})
    jaxrna.plot.convergence(runs, ax=ax)
    assert_allclose(ax.lines[3].get_ydata(), 0.5 ** np.arange(4))
    jaxrna.plot.convergence({"batch": runs.select(start=1).results}, ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts][2:] == [
        "rate=0.5, start=1",
        "rate=0.5, start=2",
        "batch, 0",
        "batch, 1",
    ]
    with pytest.raises(TypeError, match="a sweep whose function returns one"):
        jaxrna.plot.convergence(jaxrna.sweep(lambda a: a, {"a": [1]}), ax=ax)


def test_numerical_range(ax):
    assert jaxrna.plot.numerical_range(np.eye(2, k=1), ax=ax) is ax
    boundary, eigenvalues, one = (line.get_xydata() for line in ax.lines)
    assert_allclose(np.hypot(*boundary.T), 0.5, rtol=1e-5)
    assert not eigenvalues.any()
    assert one.tolist() == [[1, 0]]


def test_polynomials(ax):
    assert (
        jaxrna.plot.polynomials({"square": [0, 0, 1]}, (0, 3), interval=(1, 2), ax=ax) is ax
    )
    assert ax.lines[0].get_xydata()[-1].tolist() == [3, 9]
    assert ax.lines[1].get_ydata()[0] == 4
