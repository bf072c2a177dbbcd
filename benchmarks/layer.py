"""A QP as a layer, forward and backward, beside ProxSuite's QPLayer. Run `python -m benchmarks.layer`."""

import itertools
import os
from unittest import mock

import jax
import numpy as np
import torch
from proxsuite.torch.qplayer import QPFunction

from benchmarks import batch_solvers as solvers
from benchmarks.batch_solvers import TOL, Answer, Solver
from benchmarks.comparison import compare, print_comparisons
from benchmarks.random_problems import strictly_convex
from benchmarks.tables import print_setting
from robodiff import qp

BATCH, VARIABLES, EQUALITIES, INEQUALITIES = 32, 100, 50, 50


def qplayer(problem: qp.Problem, parallel: bool, eps: float) -> Solver:
    Q, q, A, b, G, h = tensors = [torch.tensor(array, requires_grad=True) for array in solvers.arrays(problem)]
    lower, cores = torch.full_like(h, -1e20), os.cpu_count()

    def run() -> Answer:
        # `omp_parallel` is kept in a global, so the layer is made for each call. It takes half of the cores it sees.
        layer = QPFunction(eps=eps, omp_parallel=parallel, structural_feasibility=True)
        with mock.patch("os.cpu_count", lambda: 2 * cores):
            point = layer(Q, q, A, b, G, lower, h)
            gradients = torch.autograd.grad(point[0].square().sum(), tensors)
        return Answer(*(part.detach().numpy() for part in point), [part.numpy() for part in gradients])

    return run


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    torch.set_default_dtype(torch.float64)
    print_setting("proxsuite", "torch", "moreau")
    problem = strictly_convex(np.random.default_rng(0), BATCH, VARIABLES, INEQUALITIES, EQUALITIES)
    entrants = {
        "robodiff": solvers.jitted(solvers.robodiff_solve, problem, True),
        "Moreau": solvers.moreau_batch(problem, True),
    }
    # QPLayer does not look at the duality gap, so it may need a tighter setting to reach the tolerance.
    for eps, parallel in itertools.product((TOL, TOL / 10, TOL / 100), (False, True)):
        entrants[f"QPLayer, {'parallel' if parallel else 'serial'}, eps {eps:.0e}"] = qplayer(problem, parallel, eps)
    own, *peers = (result._replace(seconds=BATCH * result.seconds) for result in solvers.race(problem, entrants))
    print_comparisons(compare("forward and backward", own, peers, "QPLayer"), "layer")


if __name__ == "__main__":
    main()
