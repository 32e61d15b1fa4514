"""jaxrna inside pyblp, ott-jax and PySCF, beside each library's own accelerators.

They are optional: `pip install -e '.[clients]'`. The library's own test ends every run.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrna
from benchmarks.report import print_table, race

SHARE_TOLERANCE = 1e-14  # pyblp's default, in the maximum norm.
MARGINAL_TOLERANCE = 1e-3  # ott's default, in the 1-norm.
ORBITAL_TOLERANCE = 1e-6  # On the Euclidean norm of the orbital gradient.
MAX_SWEEPS, MAX_FOCK_BUILDS = 10_000, 100
NUM_CLOUDS = 9  # Pairs of point clouds. At a tiny ε, the counts vary widely between them.

MOLECULES = {  # The atoms in ångströms, the basis, and the unpaired electrons.
    "water": ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "cc-pvdz", 0),
    "benzene": (
        "; ".join(
            f"{atom} {radius * np.cos(angle)} {radius * np.sin(angle)} 0"
            for atom, radius in (("C", 1.39), ("H", 2.48))
            for angle in np.arange(6) * np.pi / 3
        ),
        "6-31g",
        0,
    ),
    "stretched N₂": ("N 0 0 0; N 0 0 2", "cc-pvdz", 0),
    "CN radical": ("C 0 0 0; N 0 0 1.17", "6-31g", 1),
    "FeO": ("Fe 0 0 0; O 0 0 1.62", "6-31g", 4),
}


def _until(
    step: Callable[[np.ndarray], tuple[np.ndarray, Any]],
    x0: np.ndarray,
    passes: Callable[[Any], bool],
    max_evals: int,
) -> jaxrna.Solution:
    """Iterates a NumPy map with the default method, until its second output passes."""
    return jaxrna.fixed_point(
        step,
        x0,
        has_aux=True,
        rtol=0,
        max_steps=max_evals - 1,
        callback=lambda now: passes(now.aux),
        jit=False,
    )


def _invert_shares(
    initial: np.ndarray, contraction: Callable[..., Any], _: Any
) -> tuple[np.ndarray, bool]:
    """A custom method for `pyblp.Iteration`."""

    def step(delta: np.ndarray) -> tuple[np.ndarray, float]:
        image = contraction(delta)[0]
        return image, abs(image - delta).max()

    found = _until(step, initial, lambda change: change < SHARE_TOLERANCE, 5000)
    return found.x, found.success or found.status == jaxrna.Status.STOPPED


def _demand_models(pyblp: Any) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Two data sets that come with pyblp, each with tastes near the published ones."""

    def read(path: str) -> np.ndarray:
        return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")

    data, formula = pyblp.data, pyblp.Formulation
    cereal = pyblp.Problem(
        (formula("0 + prices"), formula("1 + prices + sugar + mushy")),
        read(data.NEVO_PRODUCTS_LOCATION),
        formula("0 + income + income_squared + age + child"),
        read(data.NEVO_AGENTS_LOCATION),
    )
    interactions = [
        [5.5, 0, 0.2, 0],
        [16, -1.2, 0, 2.6],
        [-0.25, 0, 0.05, 0],
        [1.3, 0, -0.8, 0],
    ]
    cars = pyblp.Problem(
        (
            formula("1 + hpwt + air + mpd + space"),
            formula("1 + prices + hpwt + air + mpd + space"),
        ),
        read(data.BLP_PRODUCTS_LOCATION),
        formula("0 + I(1 / income)"),
        read(data.BLP_AGENTS_LOCATION),
    )
    return {
        "cereal, 94 markets of one size": (
            cereal,
            {"sigma": np.diag([0.33, 2.5, 0.016, 0.24]), "pi": interactions},
        ),
        "cars, 20 markets of 72 to 150 products": (
            cars,
            {
                "sigma": np.diag([3.6, 0, 4.6, 1.8, 1, 2]),
                "pi": np.c_[[0, -43.5, 0, 0, 0, 0]],
            },
        ),
    }


def demand() -> None:
    pyblp: Any = importlib.import_module("pyblp")
    pyblp.options.verbose = False
    pyblp.options.weights_tol = np.inf  # The cars' agents come from importance sampling.
    iterations = {
        "SQUAREM": pyblp.Iteration("squarem", {"atol": SHARE_TOLERANCE}),
        "plain": pyblp.Iteration("simple", {"atol": SHARE_TOLERANCE}),
        "jaxrna": pyblp.Iteration(_invert_shares),
    }
    rows = []
    for name, (problem, tastes) in _demand_models(pyblp).items():
        once = pyblp.Optimization("return", compute_gradient=False)
        solve = functools.partial(
            problem.solve,
            **tastes,
            optimization=once,
            method="1s",
            check_optimality="gradient",
        )
        reference = solve()
        calls = {
            method: functools.partial(solve, iteration=iteration)
            for method, iteration in iterations.items()
        }
        first = race(calls, rounds=1, compiled=False)
        for method, (results, seconds) in race(calls, compiled=False).items():
            counts = results.contraction_evaluations.sum(), results.fp_converged.sum()
            gap = abs(results.delta - reference.delta).max()
            rows.append([name, method, *counts, gap, first[method][1], seconds])
    header = ["data", "method", "evaluations", "markets solved", "gap to SQUAREM"]
    title = "pyblp: the whole of Problem.solve, at given tastes"
    print_table(title, [*header, "first s", "later s"], rows)


def _sinkhorn(problem: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Both potentials and the number of sweeps, by `fixed_point` on ott's own updates."""
    geometry = problem.geom

    def other(f: jax.Array) -> jax.Array:
        return geometry.update_potential(f, jnp.zeros_like(f), jnp.log(problem.b), axis=0)

    def sweep(f: jax.Array) -> jax.Array:
        return geometry.update_potential(f, other(f), jnp.log(problem.a), axis=1)

    # With equal weights, this residual bounds the error in the marginal, to first order.
    atol = MARGINAL_TOLERANCE * geometry.epsilon * problem.a.size**0.5
    start = jnp.zeros_like(problem.a)
    found = jaxrna.fixed_point(sweep, start, rtol=0, atol=atol, max_steps=MAX_SWEEPS - 1)
    return found.x, other(found.x), found.num_evals


def transport() -> None:
    ott: Any = importlib.import_module("ott")
    linear = ott.solvers.linear

    def own(**settings: Any) -> Callable[[Any], tuple[jax.Array, ...]]:
        solver = linear.sinkhorn.Sinkhorn(
            threshold=MARGINAL_TOLERANCE, max_iterations=MAX_SWEEPS, **settings
        )
        return jax.jit(lambda problem: ((out := solver(problem)).f, out.g, out.n_iters))

    solvers = {
        "momentum 1.7": own(momentum=linear.acceleration.Momentum(value=1.7)),
        "momentum 1.5": own(momentum=linear.acceleration.Momentum(value=1.5)),
        "Anderson": own(anderson=linear.acceleration.AndersonAcceleration()),
        "plain": own(),
        "jaxrna": jax.jit(_sinkhorn),
    }

    def outcomes(share: float, seed: int) -> list[tuple[bool, int, float]]:
        """For each solver: whether it met the tolerance, its sweeps and its time."""
        x, y = np.random.default_rng(seed).normal(size=(2, 128, 2)).astype("float32")
        cost = ((x[:, None] - y - 1) ** 2).sum(-1)
        geometry = ott.geometry.geometry.Geometry(cost, epsilon=share * cost.mean())
        problem = ott.problems.linear.linear_problem.LinearProblem(geometry)
        calls = {name: functools.partial(solve, problem) for name, solve in solvers.items()}
        found = []
        for (f, g, sweeps), seconds in race(calls, 3, patience=1.0).values():
            plan = geometry.transport_from_potentials(f, g)
            error = abs(plan.sum(1) - problem.a).sum() + abs(plan.sum(0) - problem.b).sum()
            # Each of the two marginals may be off by the tolerance.
            is_solved = sweeps < MAX_SWEEPS and error <= 2 * MARGINAL_TOLERANCE
            found.append((bool(is_solved), int(sweeps), 1e3 * seconds))
        return found

    rows = []
    for share in 1e-2, 1e-3, 1e-4:
        draws = np.array([outcomes(share, seed) for seed in range(NUM_CLOUDS)])
        for name, runs in zip(solvers, draws.swapaxes(0, 1), strict=True):
            solved = runs[runs[:, 0] == 1, 1:]
            medians = np.median(solved, 0) if len(solved) else (None, None)
            rows.append([share, name, len(solved), *medians])
    header = ["ε / mean cost", "method", "solved", "median sweeps", "median ms"]
    title = f"ott-jax: Sinkhorn on {NUM_CLOUDS} draws of 128 points, in float32"
    print_table(title, header, rows)


def _with_diis(field: Any, density: np.ndarray) -> tuple[int, bool, float]:
    field.max_cycle, field.conv_check = MAX_FOCK_BUILDS - 1, False
    field.check_convergence = lambda now: (
        np.linalg.norm(field.get_grad(now["mo_coeff"], now["mo_occ"], now["fock"]))
        < ORBITAL_TOLERANCE
    )
    energy = field.kernel(density)
    return field.cycles + 1, field.converged, energy


def _with_jaxrna(field: Any, density: np.ndarray) -> tuple[int, bool, float]:
    """Iterates on the Fock matrix, so that each density is that of some orbitals."""
    core, overlap = field.get_hcore(), field.get_ovlp()

    def step(fock: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
        levels, orbitals = field.eig(fock, overlap)
        occupied = field.get_occ(levels, orbitals)
        density = field.make_rdm1(orbitals, occupied)
        potential = field.get_veff(dm=density)
        gradient = np.linalg.norm(field.get_grad(orbitals, occupied, core + potential))
        return core + potential, (gradient, field.energy_tot(density, core, potential))

    start = np.asarray(core + field.get_veff(dm=density))
    found = _until(step, start, lambda aux: aux[0] < ORBITAL_TOLERANCE, MAX_FOCK_BUILDS - 1)
    return found.num_evals + 1, found.status == jaxrna.Status.STOPPED, found.aux[1]


def hartree_fock() -> None:
    pyscf: Any = importlib.import_module("pyscf")
    pyscf.lib.num_threads(1)  # Threads add in any order, which changes the counts.
    rows = []
    for name, (atoms, basis, spin) in MOLECULES.items():
        molecule = pyscf.M(atom=atoms, basis=basis, spin=spin, verbose=0)
        field = molecule.UHF() if spin else molecule.RHF()
        field.chkfile, density = None, field.get_init_guess()
        field.get_veff(dm=density)  # Both methods reuse its integrals.
        calls = {
            "DIIS": functools.partial(_with_diis, field, density),
            "jaxrna": functools.partial(_with_jaxrna, field, density),
        }
        first = race(calls, rounds=1, compiled=False)
        for method, (outcome, seconds) in race(calls, 3, compiled=False).items():
            builds, converged, energy = outcome
            count = builds if converged else f"over {builds}"
            rows.append([name, method, count, f"{energy:.6f}", first[method][1], seconds])
    header = ["molecule", "method", "Fock builds", "energy", "first s", "later s"]
    print_table("PySCF: Hartree-Fock", header, rows)


def main() -> None:
    clients = (
        ("pyblp", demand, True),
        ("ott", transport, False),
        ("pyscf", hartree_fock, True),
    )
    for package, run, in_float64 in clients:
        if importlib.util.find_spec(package) is None:
            print(
                f"Skipped {package}, which is not installed: pip install -e '.[clients]'."
            )
            continue
        with jax.enable_x64(in_float64):
            run()
