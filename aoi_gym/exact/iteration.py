"""Relative value iteration on a finite problem, with a proof of how far it has got.

A sweep with a trial gain g leaves values V with TV - V - g = P·D, where T is the Bellman operator,
P is substochastic and D is the anchors' change (see `sweeping`). So the optimal gain, and the gain
of the sweep's greedy policy, both lie between g + min(D, 0) and g + max(D, 0), however the values
were reached. That leaves us free to extrapolate between sweeps (see `anderson`).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_gym.exact.anderson import Mixer
from aoi_gym.exact.first_release import PolicyTable  # noqa: F401 (stored pickles look for it here)
from aoi_gym.exact.layers import make_work, nesting, tabulate, update_rates
from aoi_gym.exact.problem import Problem
from aoi_gym.exact.states import numbers
from aoi_gym.exact.sweeping import Choices, Pass, Tables, sweep, sweep_young
from aoi_gym.model.scenario import worth_sending_from
from aoi_gym.model.spaces import Doubles

_NOISE = 32 * float(np.finfo(float).eps)
_LARGEST_VALUE = 1e100  # past this no digit of the gain is left, and products would overflow


class Gain(NamedTuple):
    lower: float
    upper: float

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2 if self.upper < math.inf else math.inf


class Effort(NamedTuple):
    span: float
    """Sweeping stops when the gain's bounds are this close, relatively."""
    max_sweeps: int = 2000
    report: Callable[[Gain], None] = lambda _: None


class Iteration:
    """A finite problem, with the values reached so far.

    They begin as those of `coarser`, if that kept its values.
    """

    def __init__(
        self,
        problem: Problem,
        coarser: "Iteration | None" = None,
        keep_values: bool = False,
        keep_actions: bool = True,
    ) -> None:
        self.problem = problem
        self.tables = tabulate(problem)
        self.work = make_work(self.tables, keep_actions, keep_values)
        self._anchors = np.zeros(self.work.anchors.size)
        self._gain = 0.0
        self.ran_out = False
        """Whether any run has spent all its sweeps."""
        if coarser:
            self._gain = coarser._gain
            if coarser.work.values.size:
                self._anchors = self._values_of(coarser)
        self._plan_passes(0.0)

    def optimise(self, effort: Effort, added_price: float = 0.0) -> Gain:
        """Bounds on the least cost. `work.actions` is then a policy that is within them."""
        if added_price != self._planned_price:
            self._plan_passes(added_price)
        return self._run(self._priced(added_price), effort, -1.0)

    def follow(self, actions: Choices, share: float, effort: Effort, counts_sends: bool) -> Gain:
        """Bounds on a given policy's cost or send rate. `Pass` says how it is given."""
        tables = self._priced(0.0)
        if counts_sends:
            sends = np.zeros_like(tables.tolls) + self.problem.sends[:, None]
            tables = tables._replace(costs=np.zeros_like(tables.costs), tolls=sends)
        kept = self.work, self._anchors, self._gain
        self.work = self.work._replace(actions=actions)
        self._anchors = 0 * self._anchors
        self._gain = 0.0
        try:
            return self._run(tables, effort, share)
        finally:
            self.work, self._anchors, self._gain = kept

    def _values_of(self, coarser: "Iteration") -> Doubles:
        outer, *inner = nesting(self.problem.scenario)
        at = [
            numbers(coarser.problem.numbering, user, table.states)
            for user, table in enumerate(self.problem.users)
        ]
        values = coarser.work.values[at[outer][self.tables.outer.anchor >= 0]]
        values = values.reshape(
            *values.shape[:2], *(len(coarser.problem.users[u].states) for u in inner)
        )
        for axis, user in enumerate(inner, 2):
            values = values.take(at[user], axis)
        return np.asarray(values.ravel() - values.flat[0])

    def _plan_passes(self, added_price: float) -> None:
        scenario = self.problem.scenario
        layers = self.tables.outer.layers
        self._planned_price = added_price
        price = (scenario.price or 0.0) + added_price
        (outer, *inner) = nesting(scenario)
        cap = len(layers) - 1
        outages = [1 / (1 - min(rate, 1 - 1e-6)) for rate in scenario.persistences]
        wait = worth_sending_from(scenario, outer, price) if price else 0
        self._top_passes = int(min(2 * outages[outer] + wait / 2, 1 + cap / 3))
        self._cycle = min(1 / update_rates(scenario)[outer] + wait, cap + self._top_passes)
        self._young_ages = max(min(math.ceil(1.5 * self._cycle), cap - 2), 0)
        needed = 5 * max(outages[user] for user in inner) / self._cycle
        affordable = layers[-1] / max(layers[self._young_ages], 1) / 2
        self._young_passes = int(min(needed, affordable)) if needed > 6 and self._young_ages else 0
        self._cycle *= 1 + self._young_passes / 2
        self._longest = cap + self._top_passes + self._young_passes * self._young_ages

    def _priced(self, added: float) -> Tables:
        prices = self.problem.sends * ((self.problem.scenario.price or 0.0) + added)
        return self.tables._replace(tolls=self.tables.tolls + prices[:, None])

    def _run(self, tables: Tables, effort: Effort, share: float) -> Gain:
        if not np.isfinite(tables.costs.max()):
            return Gain(0.0, math.inf)
        swept = self.work.anchors.reshape(-1)
        mixer = Mixer(len(swept), self._cycle, self._longest)
        lower = 0.0
        for left in reversed(range(effort.max_sweeps)):
            swept[:] = self._anchors
            # A schedule whose period divides the passes would seem settled, so their number varies.
            top_passes = self._top_passes + mixer.is_offbeat
            how = Pass(float(self._gain), top_passes, self._young_ages, float(share))
            least, most, size = sweep(tables, self.work, how)
            if not math.isfinite(size + most - least + float(swept.max())):  # NaN too
                self._anchors[:] = 0
                self._gain = 0.0
                self.work.values[:] = 0
                return Gain(float(lower), math.inf)
            noise = _NOISE * size
            lower = max(lower, self._gain + min(least, 0) - noise)
            gain = Gain(float(lower), float(self._gain + max(most, 0) + noise))
            effort.report(gain)
            if gain.upper - gain.lower <= max(effort.span * lower, 4 * noise, 1e-15):
                break
            if not left or max(size, most, -least) > _LARGEST_VALUE:
                self.ran_out |= not left
                break
            if self._young_passes:
                sweep_young(tables, self.work, how, self._young_passes)
            error = max(most, 0) - min(least, 0)
            self._gain = mixer.step(self._anchors, self._gain, swept, error)
        return gain
