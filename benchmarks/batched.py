"""Batches of random strictly convex QPs, in float64 at 1e-6. Run `python -m benchmarks.batched [N...]`."""

import argparse
import functools
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks import batch_solvers as solvers
from benchmarks.batch_solvers import KAPPA, jitted, race
from benchmarks.comparison import compare, print_comparisons
from benchmarks.random_problems import BATCHES, strictly_convex
from benchmarks.tables import print_setting


def rows(n: int, m: int, batch: int) -> Iterator[list[object]]:
    problem, size = strictly_convex(np.random.default_rng(0), batch, n, m), f"{n}, {m}, {batch}"
    entrants = {
        "robodiff": jitted(solvers.robodiff_solve, problem, False),
        "qpax": jitted(solvers.qpax_solve, problem, False),
        "ElastiQP": jitted(solvers.elastiqp_solve, problem, False),
        "Moreau": solvers.moreau_batch(problem, False),
    }
    own, *peers = race(problem, entrants | solvers.daqp_loops(problem))
    yield from compare(f"{size}: solve", own, peers, "qpax", "DAQP")

    qpax = jitted(solvers.qpax_differentiable, problem, True)
    for work, kappa, name, peer in (
        ("smoothed gradients", KAPPA, "ElastiQP", jitted(solvers.elastiqp_solve, problem, True)),
        ("exact gradients", 0.0, "Moreau", solvers.moreau_batch(problem, True)),
    ):
        ours = jitted(functools.partial(solvers.robodiff_solve, kappa=kappa), problem, True)
        own, by_qpax, other = race(problem, {"robodiff": ours, "qpax": qpax, name: peer})
        by_qpax = by_qpax if kappa else by_qpax._replace(check="smoothed")
        yield from compare(f"{size}: {work}", own, [by_qpax, other], "qpax")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=list(BATCHES), help=f"of {list(BATCHES)}")
    sizes = [(n, *BATCHES[n]) for n in parser.parse_args().sizes]
    jax.config.update("jax_enable_x64", True)
    print_setting("qpax", "daqp", "elastiqp", "moreau")
    print_comparisons((row for size in sizes for row in rows(*size)), "batched")


if __name__ == "__main__":
    main()
