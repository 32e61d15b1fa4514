"""The inverse of a small Jacobian, by forming and factorising it.

Whether it counts as singular depends on its rounding, and not on the units of the equations
or of the unknowns.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrna._internal import axes, control, rounding, tree
from jaxrna._internal.operators import Linear
from jaxrna._internal.tree import PyTree, matmul
from jaxrna.solvers.newton.equation import Kind

MAX_UNKNOWNS = 64
# Columns formed at once. They share a pass over the data, and each needs its own memory.
_WIDTH = 8
# Products beyond the columns. They show the rounding that cancels inside the function, as
# in pP - p for a slow Markov chain.
_NUM_PROBES = 2
_EQUILIBRATIONS = 8  # Each halves the decades by which rows or columns differ.
# The most that rounding may change the inverse, as a share of it. To take a conserved total
# for a slow mode would move it, so there the margin is wider.
_MAX_DOUBT, _MAX_DOUBT_IF_CONSERVING = 0.5, 0.05
_DOUBT_TO_REPEAT = 0.25  # Beyond this, corrections with a Hessian would shrink too slowly.
_NEAR_UNDERFLOW = 0.75  # A row below this power of the least float has lost its digits.


def suits(x: PyTree) -> bool:
    """Whether these unknowns are few, and may be joined into one vector."""
    size = tree.dimension(x)
    is_sharded = any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(x))
    return isinstance(size, int) and 0 < size <= MAX_UNKNOWNS and not is_sharded


def flattened(x: PyTree) -> Array:
    """One real vector, with the real and then the imaginary parts of each leaf."""
    leaves, dtype = jax.tree.leaves(x), tree.real_dtype(x)
    parts = ((v.real, v.imag) if jnp.iscomplexobj(v) else (v,) for v in leaves)
    return jnp.concatenate([part.ravel().astype(dtype) for pair in parts for part in pair])


def unflattened(vector: Array, like: PyTree) -> PyTree:
    """Undoes `flattened`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(vector, np.cumsum([tree.dimension(leaf) for leaf in leaves])[:-1])

    def shaped(part: Array, leaf: Array) -> Array:
        part = lax.complex(*jnp.split(part, 2)) if jnp.iscomplexobj(leaf) else part
        return part.reshape(leaf.shape).astype(leaf.dtype)

    return structure.unflatten(map(shaped, parts, leaves))


class Inverse(NamedTuple):
    """J⁻¹ as `core`, or as B · core · Bᵀ, whose factors keep more digits than it would."""

    core: Array
    basis: Array | None = None

    def __call__(self, v: Array) -> Array:
        if self.basis is None:
            return matmul(self.core, v)
        return matmul(self.basis, matmul(self.core, matmul(self.basis.T, v)))


class Factors(NamedTuple):
    """A real matrix J, a bound on the rounding in each entry, and its inverse.

    Attributes:
        matrix: J.
        noise: E, in units of the most that is tolerated for this kind of equation.
        rows: The factors that equilibrate J.
        columns: Likewise.
        inverse: J⁻¹, which means nothing unless the doubt is below 1.
        doubt: The spectral radius of |J⁻¹| E, which is Bauer's condition number times the
            rounding. No matrix within E of J is singular if it is below 1.
    """

    matrix: Array
    noise: Array
    rows: Array
    columns: Array
    inverse: Array
    doubt: Array

    @classmethod
    def of(cls, matrix: Array, noise: Array, kind: Kind) -> "Factors":
        """Inverts a matrix whose entries have this rounding."""
        noise /= _MAX_DOUBT_IF_CONSERVING if kind.may_conserve else _MAX_DOUBT
        rows, columns = _equilibration(matrix)
        inverse = _inverted(rows[:, None] * matrix * columns[None])
        scaled_noise = rows[:, None] * noise * columns[None]
        # One step of the power method, and then Collatz and Wielandt's upper bound.
        vector = matmul(abs(inverse), scaled_noise.sum(1))
        doubt = (matmul(abs(inverse), matmul(scaled_noise, vector)) / vector).max()
        inverse = columns[:, None] * inverse * rows[None]
        return cls(matrix, noise, rows, columns, inverse, doubt)

    @property
    def scaled(self) -> Array:
        """The equilibrated matrix, with zeros for entries that are not finite."""
        return tree.finite_or_zero(self.rows[:, None] * self.matrix * self.columns[None])

    def group_inverse(self) -> "GroupInverse":
        """The inverse of a singular J on its range."""
        rows, columns = self.rows[:, None], self.columns[None]
        u, values, vh = jnp.linalg.svd(self.scaled)
        # To first order, rounding moves a singular value by uᵀEv.
        shifts = (matmul(abs(u).T, rows * self.noise * columns) * abs(vh)).sum(1)
        is_null = values <= shifts + rounding.CANCELLED * tree.eps(values) * values[0]
        kept = jnp.where(is_null, 0, 1 / values)
        inverse = matmul(columns.T * vh.T * kept[None], u.T * rows.T)
        left = jnp.where(is_null[:, None], u.T * rows.T, 0)
        right = jnp.where(is_null[None], columns.T * vh.T, 0)
        eye = jnp.eye(len(values), dtype=values.dtype)
        overlaps = jnp.where(is_null[None], matmul(left, right), eye)
        projector = matmul(right, matmul(_inverted(overlaps), left))
        inverse = matmul(eye - projector, matmul(inverse, eye - projector))
        return GroupInverse(inverse, projector, left)


class GroupInverse(NamedTuple):
    """Any b is J (inverse · b) + projector · b, and J maps the last term to zero."""

    inverse: Array
    projector: Array
    conserved: Array  # Its rows are zero, or span the left null space.


class Jacobian(NamedTuple):
    """A Jacobian that has been formed from products, and inverted.

    Attributes:
        plain: Its factors in the coordinates of x.
        final: Those in the basis of the inverse.
        inverse: J⁻¹.
        num_products: What it has taken.
    """

    plain: Factors
    final: Factors
    inverse: Inverse
    num_products: Array | int

    @classmethod
    def of(
        cls, product: Linear, x: PyTree, kind: Kind, is_adjoint: bool = False
    ) -> "Jacobian":
        """From products with J, or with its adjoint."""

        def image(v: Array) -> Array:
            return flattened(product(unflattened(v, x)))

        ones, eps = tree.zeros(flattened(x)) + 1, tree.eps(x)
        if kind is Kind.MINIMUM and len(ones) > 1:
            return _hessian(image, ones, eps)
        matrix, noise = _formed(image, ones, eps)
        matrix, noise = (matrix.T, noise.T) if is_adjoint else (matrix, noise)
        if kind is Kind.MAP:  # The entries of g' were rounded before they met the identity.
            noise += eps * jnp.eye(len(matrix), dtype=matrix.dtype)
        factors = Factors.of(matrix, noise, kind)
        return cls(factors, factors, Inverse(factors.inverse), _num_products(len(ones)))

    @property
    def is_regular(self) -> Array:
        """Whether rounding leaves the inverse any digits."""
        return self.final.doubt < 1

    @property
    def has_underflowed(self) -> Array:
        """Whether some equation has all but vanished."""
        matrix = self.plain.matrix
        least = float(jnp.finfo(matrix.dtype).tiny) ** _NEAR_UNDERFLOW
        return abs(matrix).max(1).min() < least


def blank_inverse(x: PyTree, kind: Kind) -> Inverse:
    """Zeros, with the structure that `Jacobian.inverse` has."""
    zeros = jnp.zeros((tree.dimension(x),) * 2, tree.real_dtype(x))
    return Inverse(zeros, zeros if kind is Kind.MINIMUM and len(zeros) > 1 else None)


def _hessian(image: Linear, ones: Array, eps: float) -> Jacobian:
    """If the Hessian is doubtful, it is formed again in a basis that makes it nearly I.

    The Hessian TᵀT of a fit has the squared condition number of its table T, so a year
    among the columns can leave float32 no digit of the inverse. But in a product Tᵀ(Tv) the
    large terms cancel in the first stage, where only that of T itself counts.
    """
    eye = jnp.eye(len(ones), dtype=ones.dtype)

    def whitening(factors: Factors) -> Array:
        values, vectors = jnp.linalg.eigh(factors.scaled)
        lengths = lax.rsqrt(jnp.maximum(abs(values), eps))
        return factors.columns[:, None] * vectors * lengths[None]

    def form(carry: tuple[Array, Factors, Factors, Array]) -> tuple:
        count, plain, _, basis = carry
        basis = lax.cond(count == 0, lambda: basis, lambda: whitening(plain))
        formed = _formed(lambda v: matmul(image(matmul(basis, v)), basis), ones, eps)
        new = Factors.of(*formed, Kind.MINIMUM)
        return count + 1, optax.tree.where(count == 0, new, plain), new, basis

    def is_doubtful(factors: Factors) -> Array:
        return ~(factors.doubt < _DOUBT_TO_REPEAT)

    def goes_on(carry: tuple[Array, Factors, Factors, Array]) -> Array:
        return carry[0] < 1 + axes.max_over_batch(is_doubtful(carry[1])).astype("int32")

    blank = Factors(eye, eye, ones, ones, eye, ones[0])
    first = jnp.int32(0), blank, blank, eye
    _, plain, final, basis = control.while_loop(goes_on, form, first, reads=ones)
    is_repeated = is_doubtful(plain)
    final, basis = optax.tree.where(is_repeated, (final, basis), (plain, eye))
    count = jnp.where(is_repeated, 2, 1) * _num_products(len(ones))
    return Jacobian(plain, final, Inverse(final.inverse, basis), count.astype("int32"))


def _num_products(size: int) -> int:
    return size + _NUM_PROBES * (size > 1)


def _formed(image: Linear, ones: Array, eps: float) -> tuple[Array, Array]:
    """An operator's matrix, and the rounding in its entries."""
    size, dtype = len(ones), ones.dtype
    if size == 1:
        matrix = image(ones)[None]
        return matrix, eps * abs(matrix)

    irregular = 1 + np.sin(np.arange(_NUM_PROBES * size) ** 2.0 + 1).reshape(-1, size) / 2
    probes = ones[None] * irregular.astype(dtype)
    count = _num_products(size)
    num_passes = -(-count // _WIDTH)
    padding = jnp.zeros((-count % num_passes, size), dtype)
    vectors = jnp.concatenate([jnp.eye(size, dtype=dtype), probes, padding])
    images = lax.map(jax.vmap(image), vectors.reshape(num_passes, -1, size))
    transpose, found = jnp.split(images.reshape(-1, size)[:count], [size])
    misses = abs(found - matmul(probes, transpose)) / matmul(probes, abs(transpose))
    shares = jnp.fmax(2 * tree.finite_or_zero(misses).max(0), eps)
    return transpose.T, shares[:, None] * abs(transpose.T)


def _equilibration(matrix: Array) -> Array:
    """Ruiz's factors, which bring the largest entry of each row and column near 1."""

    def improved(_: Array, factors: Array) -> Array:
        sizes = abs(factors[0, :, None] * matrix * factors[1, None])
        return factors * lax.rsqrt(tree.one_if_zero(jnp.stack([sizes, sizes.T]).max(2)))

    ones = jnp.stack([tree.zeros(matrix[0]) + 1] * 2)
    if len(matrix) == 1:
        return improved(ones, ones)
    return lax.fori_loop(0, _EQUILIBRATIONS, improved, ones)


def _inverted(matrix: Array) -> Array:
    """By LU. `jnp.linalg.inv` raises in a batch that is sharded along explicit axes."""
    if len(matrix) == 1:
        return 1 / matrix
    factors, _, order = lax.linalg.lu(matrix)
    permutation = (order[:, None] == np.arange(len(matrix), dtype="int32")[None]).astype(
        matrix.dtype
    )
    solve = functools.partial(lax.linalg.triangular_solve, factors, left_side=True)
    return solve(solve(permutation, lower=True, unit_diagonal=True))


def is_definite(matrices: Array) -> Array:
    """Whether each symmetric matrix is positive definite."""
    return jnp.isfinite(jnp.linalg.cholesky(matrices)).all((-2, -1))


def exact_residual(matrix: Array, x: Array, b: Array) -> Array:
    """Ax - b in about twice the precision, for a matrix whose entries are exact.

    The leading halves of two floats have an exact product (Dekker). Terms that are rounded
    to one coarse grid have an exact sum (Rump, Ogita and Oishi).
    """
    info = jnp.finfo(x.dtype)
    a, v = (lax.reduce_precision(y, info.nexp, (info.nmant - 1) // 2) for y in (matrix, x))
    terms = jnp.concatenate([a * v[None], -b[:, None]], 1)
    rest = matmul(a, x - v) + matmul(matrix - a, x)
    powers = jnp.frexp(abs(terms).sum(1, keepdims=True))[1] - info.nmant
    coarse = jnp.ldexp(jnp.round(jnp.ldexp(terms, -powers)), powers)
    return coarse.sum(1) + ((terms - coarse).sum(1) + rest)
