r"""Proximal operators, for `primal_dual`.

The prox of $f$ is the function

$$\mathrm{prox}(v, t) = \arg\min_x f(x) + \frac{\|x - v\|^2}{2t}$$

of a point and a positive step. Any such function will do; those here are also pytrees, so
new weights or data in them compile nothing.

They act on each leaf of `v` by itself. The step and each setting may be a number, an array
that broadcasts against the leaves, or a pytree like `v`. An infinite weight makes a
constraint of the function's minimum. A NaN is passed on. An invalid setting raises an
error, or gives NaN if it is traced.
"""

from jaxrna.prox import calculus, leafwise, losses, penalties, projections
from jaxrna.prox.calculus import conjugate, linear, separable
from jaxrna.prox.leafwise import Prox
from jaxrna.prox.losses import hinge, logistic, poisson
from jaxrna.prox.penalties import huber, l1, l21, squared_l2, zero
from jaxrna.prox.projections import affine, box, l2_ball, simplex

__all__ = [
    "Prox",
    "affine",
    "box",
    "conjugate",
    "hinge",
    "huber",
    "l1",
    "l2_ball",
    "l21",
    "linear",
    "logistic",
    "poisson",
    "separable",
    "simplex",
    "squared_l2",
    "zero",
]

# Proxes pickled by 0.1.0 look for their classes and rules here.
_Leafwise, _Conjugate = leafwise.Leafwise, calculus._Conjugate
_identity, _shrink = penalties._identity, penalties._shrink
_pull, _huber, _clip = penalties.pull, penalties._huber, projections._clip
_hinge, _logistic = losses._hinge, losses._logistic
