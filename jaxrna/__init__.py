from jaxrna.solvers.fixed_point import fixed_point
from jaxrna.solvers.minimize import minimize
from jaxrna.solvers.solution import Solution, Status, Trace
from jaxrna.transforms.accelerate import accelerate
from jaxrna.transforms.anderson import anderson
from jaxrna.transforms.nesting import eval_params
from jaxrna.transforms.rna import rna
