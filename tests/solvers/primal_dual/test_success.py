"""A success without a tolerance is true, whatever the start, the shift and the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxrna
from jaxrna import prox

SIZE = 10
DIFFERENCES = np.diff(np.eye(SIZE), axis=0)
TALL = np.random.default_rng(0).normal(size=(16, SIZE))
KINDS = ["squared fit", "absolute fit", "least squares", "equations", "zero"]


def solve(kind, matrix, target, signal, scale, x0, y0, **options):
    """All the kinds in one program: two with total variation, and three with `TALL`."""

    def f_conjugate(v, step):
        terms = prox.l1(0.4 * scale), prox.squared_l2(scale, target)
        return jnp.where(kind < 2, *(prox.conjugate(term)(v, step) for term in terms))

    def g(v, step):
        terms = prox.squared_l2(scale, signal), prox.l1(scale, signal), prox.l1(1e3 * scale)
        return jnp.select([kind == 0, kind == 1, kind == 4], [t(v, step) for t in terms], v)

    f = prox.conjugate(f_conjugate)
    return jaxrna.primal_dual(matrix, f, g, x0, y0=y0, max_steps=3000, **options)


def problem(rng, kind, shift, dtype):
    """The data, rounded to `dtype`, and their solution less the shift."""

    def rounded(v):
        return v.astype(dtype).astype(float)

    signal = rounded(rng.normal(size=SIZE) + shift) - shift
    matrix = np.r_[DIFFERENCES, np.zeros((7, SIZE))] if kind < 2 else rounded(TALL)
    target = rounded(matrix @ (signal + shift) + (kind != 3) * rng.normal(size=16))
    dual = scipy.optimize.lsq_linear(DIFFERENCES.T, signal, (-0.4, 0.4), method="bvls").x
    fit = np.linalg.lstsq(matrix, target - shift * matrix.sum(1))[0]
    # An absolute fit that outweighs twice the variation keeps the signal as it is.
    solution = [signal - dual @ DIFFERENCES, signal, fit, fit, 0][kind]
    return (matrix, target, signal + shift), solution


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("balanced", [True, False], ids=["balanced", "fixed"])
def test_no_false_success(bits, balanced):
    rng, dtype = np.random.default_rng(bits), f"float{bits}"
    options = {} if balanced else {"method": jaxrna.anderson()}
    compiled = jax.jit(lambda *data: solve(*data, **options))

    def maybe(low, high):
        return (rng.random() < 0.5) * 10 ** rng.uniform(low, high)

    successes = []
    for kind in 20 * [*range(len(KINDS))]:
        shift = maybe(0, 4 if bits == 32 else 11) * (KINDS[kind] != "zero")
        scale = maybe(-6, 6) * balanced or 1.0
        data, expected = problem(rng, kind, shift, dtype)
        x0 = maybe(0, 12) * rng.normal(size=SIZE) + shift * rng.integers(2)
        y0 = maybe(0, 6) * scale * rng.normal(size=16)
        with jax.enable_x64(bits == 64):
            found = compiled(kind, *(np.asarray(v, dtype) for v in (*data, scale, x0, y0)))
        error = abs(np.asarray(found.x).astype(float) - shift - expected).max()
        # A step that is below the rounding of x hides an error of this many epsilons.
        hidden = np.linalg.cond(TALL) ** 2 / 2 if kind > 1 else 20
        allowed = (1e-2 if bits == 32 else 5e-6) + hidden * np.finfo(dtype).eps * shift
        assert not found.success or error <= allowed, (KINDS[kind], shift, scale, x0, y0)
        successes.append(bool(found.success))
    assert np.mean(successes) >= (0.9 if balanced else 0.7)
