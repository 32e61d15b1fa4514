"""With `jit=False`, similar sizes share a program, and the padding changes no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from jaxrna.solvers.coordinates import padding
from tests.helpers import compilations


def _map(shape, offset=0.0, **options):
    rates = np.linspace(0.1, 0.99, np.prod(shape)).reshape(shape)

    def step(x):
        return offset + rates * np.tanh(x - offset - rates) + rates, x

    start = np.full(shape, offset)
    return jaxrna.fixed_point(step, start, has_aux=True, jit=False, **options)


def _minimum(shape, **options):
    scales = np.logspace(-2, 1, np.prod(shape)).reshape(shape)

    def both(x):
        return np.sum(scales * np.cosh(x - scales)), scales * np.sinh(x - scales)

    settings = {"bounds": (0.5, 3.0), "l1": 0.1, "jac": True, "jit": False}
    return jaxrna.minimize(both, np.ones(shape), **settings, **options)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [_map, _minimum])
def test_similar_sizes_compile_nothing(solve):
    solve((50,))
    with compilations() as compiled:
        found = [solve(shape) for shape in [(21,), (37,), (3, 7), (64,)]]
    assert not compiled
    assert all(solution.success for solution in found)
    assert found[2].x.shape == (3, 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [_map, lambda shape: _map(shape, 1e4), _minimum],
    ids=["map", "map with an offset", "bounds and l1"],
)
def test_the_answer_and_the_count_are_those_without_padding(solve, monkeypatch):
    padded = solve((21,))
    monkeypatch.setattr(padding, "_PADDED_SIZES", ())
    plain = solve((21,))
    assert padded.success
    assert padded.num_evals == plain.num_evals
    assert_allclose(padded.x, plain.x, rtol=1e-10)


def test_a_long_leaf_grows_little():
    for size in range(0, 100_000, 7):
        assert size <= padding.padded_length(size) <= max(1024, 1.25 * size)


@pytest.mark.slow
def test_the_padding_does_not_widen_the_range_by_which_an_offset_is_judged():
    rates = np.linspace(0.1, 0.99, 21)
    answer = 1e5 + rates

    def step(x):
        return answer + rates * (x - answer), x

    found = jaxrna.fixed_point(step, np.zeros(21), has_aux=True, jit=False)
    assert found.success
    assert_allclose(found.x, answer, rtol=0, atol=1e-5)
