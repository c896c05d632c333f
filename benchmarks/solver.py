"""The solver against mdpsolver on one finite problem, and its time under heavy losses."""

import resource
import statistics
import time
from itertools import product

import mdpsolver
import numpy as np

from aoi_gym import SCENARIOS, Scenario, export_problem, solve
from aoi_gym.exact.iteration import Iteration

CAP, SPAN = 30, 1e-6


def ours():
    start = time.perf_counter()
    # `run` takes a relative span, and the age is below 1.5.
    gain = Iteration(SCENARIOS["paper"], (CAP, CAP), True).run(
        SPAN / 1.5, False, 999, lambda _: None
    )
    assert gain.upper - gain.lower <= SPAN
    return time.perf_counter() - start


def as_lists(problem, part):
    """For each state and action, a row of the transition matrix's `data` or `indices`."""
    rows = [np.split(getattr(m, part), m.indptr[1:-1]) for m in problem.transitions]
    return [[row.tolist() for row in state] for state in zip(*rows, strict=True)]


def main():
    solve("paper")  # compiles
    start = time.perf_counter()
    best = solve(Scenario((0.9, 0.9), weights=(0.3, 0.7)), tol=1e-3)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"losses 0.9: {best} in {time.perf_counter() - start:.1f} s and {megabytes:.0f} MB")

    problem = export_problem("paper", CAP)
    arguments = {
        "rewards": np.tile(-problem.costs[:, None], 3).tolist(),
        "tranMatProbs": as_lists(problem, "data"),
        "tranMatColumns": as_lists(problem, "indices"),
    }
    theirs, mine = {}, []
    for algorithm, parallel in product(("vi", "mpi", "pi"), (True, False)):
        seconds = []
        for _ in range(3):
            model = mdpsolver.model()
            model.mdp(**arguments)
            model.solve(algorithm=algorithm, criterion="average", tolerance=SPAN, parallel=parallel)
            seconds.append(model.getRuntime() / 1000)
            mine += [ours() for _ in range(3)]
        name = f"{algorithm}, {'parallel' if parallel else 'serial'}"
        theirs[name] = statistics.median(seconds)
        print(f"mdpsolver {name:<14} {theirs[name]:8.3f} s")
    own = statistics.median(mine)
    print(f"aoi-gym {own:25.4f} s, {min(theirs.values()) / own:.0f}× mdpsolver's fastest")


if __name__ == "__main__":
    main()
