import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrna
from tests.helpers import affine, contraction

G, B = contraction(4)


def by_hand(steps, momentum):
    xs, ys = [np.zeros(4)], [np.zeros(4)]
    for k in range(steps):
        xs.append(G @ ys[-1] + B)
        ys.append(xs[-1] + momentum(k) * (xs[-1] - xs[-2]))
    return np.array(xs), np.array(ys)


@pytest.mark.parametrize("stride", [1, 3])
def test_momentum_schedule_and_stride(stride):
    def schedule(k):
        return k / (k + 3)

    xs, ys = by_hand(9, schedule)
    history = jaxrna.record(affine, xs[0], 9, args=(G, B), momentum=schedule, stride=stride)
    assert len(history) == 9 // stride
    assert_allclose(history.inputs, ys[:-1:stride], atol=1e-5)
    assert_allclose(history.outputs, xs[stride::stride], atol=1e-5)


def test_a_combination_can_spell_out_momentum():
    combination = 1.5 * np.eye(5) - 0.5 * np.eye(5, k=1)
    combination[0, 0] = 1
    xs, ys = by_hand(5, lambda k: 0.5)
    history = jaxrna.record(affine, xs[0], 5, args=(G, B), combination=combination)
    assert_allclose(history.inputs, ys[:-1], atol=1e-5)
    assert_allclose(history.outputs, xs[1:], atol=1e-5)


def test_iterates_may_be_listed_or_stacked():
    stacked = np.arange(8).reshape(4, 2)
    for iterates in (stacked, list(stacked)):
        history = jaxrna.History.from_iterates(iterates)
        assert history.inputs.dtype == "float32"
        assert_allclose(history.inputs, stacked[:-1])
        assert_allclose(history.outputs, stacked[1:])


def test_a_history_too_long_to_factor_is_refused():
    with pytest.raises(ValueError, match=r"len\(history\) must be at most 10,000"):
        jaxrna.extrapolate(jaxrna.History.from_iterates(np.ones(10**6)))
