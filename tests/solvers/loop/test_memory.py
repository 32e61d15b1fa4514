"""How many pairs the default methods keep."""

import jax

from jaxrna.solvers.loop import memory


def pairs(unknowns, *settings):
    return memory.default_size(jax.ShapeDtypeStruct((unknowns,), "float32"), *settings)


def test_the_default_is_shorter_for_tiny_and_for_huge_problems():
    assert 2 <= pairs(2) < pairs(500) > pairs(10**7)


def test_above_a_million_unknowns_no_stride_keeps_more_than_ten():
    assert max(pairs(10**6 + 1, stride) for stride in (None, 1, 2, 50)) <= 10
