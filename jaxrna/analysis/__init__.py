"""When acceleration can work, and how well: the theory as functions."""

from jaxrna.analysis.bounds import (
    PerturbationBound,
    crouzeix_bound,
    minimax_polynomial,
    perturbation_bound,
)
from jaxrna.analysis.diagnosis import Diagnosis, diagnose
from jaxrna.analysis.ellipses import (
    Ellipse,
    block_ellipse,
    ellipse_bound,
    ellipse_is_optimal,
    enclosing_ellipse,
)
from jaxrna.analysis.iterations import (
    nesterov_abscissa,
    nesterov_operator,
    primal_dual_operator,
    stability_map,
)
from jaxrna.analysis.ranges import numerical_abscissa, numerical_range
from jaxrna.spectral.polynomials import (
    chebyshev_bound,
    chebyshev_residual,
    chebyshev_t,
    naive_residual,
)

__all__ = [
    "Diagnosis",
    "Ellipse",
    "PerturbationBound",
    "block_ellipse",
    "chebyshev_bound",
    "chebyshev_residual",
    "chebyshev_t",
    "crouzeix_bound",
    "diagnose",
    "ellipse_bound",
    "ellipse_is_optimal",
    "enclosing_ellipse",
    "minimax_polynomial",
    "naive_residual",
    "nesterov_abscissa",
    "nesterov_operator",
    "numerical_abscissa",
    "numerical_range",
    "perturbation_bound",
    "primal_dual_operator",
    "stability_map",
]
