"""The figures show the data that they were given."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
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
