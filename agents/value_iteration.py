"""The optimal policy, by dynamic programming."""

from typing import Any

from aoi_gym.baseline import Baseline
from aoi_gym.exact.solver import Solution, solve
from aoi_gym.scenario import Scenario
from aoi_gym.spaces import Floats, Ints


class ValueIteration(Baseline):
    """Follows a `solution`, or what `solve` finds with these `options`, such as `coding=False`.

    On a channel with memory it plans for the memoryless one with the same losses, and is then
    not optimal.
    """

    def __init__(
        self, scenario: Scenario | str, *, solution: Solution | None = None, **options: Any
    ) -> None:
        super().__init__(scenario)
        self.solution = solution or solve(self.scenario.fitted(), **options)

    def choose(self, observations: Floats) -> Ints:
        return self.solution.table(observations) + 1
