"""The best policy that sends in at most a share b of the slots.

With J(c) the optimum at an added price c, J(c) - c·b is a lower bound for every c. It is tight at
the price where the best policy's send rate falls through b. The policies just below and just above
that price are mixed, slot by slot, so that the rate is b.
"""

import math
from typing import NamedTuple

from aoi_gym.exact.iteration import Effort, Gain, Iteration
from aoi_gym.exact.solution import Table
from aoi_gym.exact.sweeping import Choices

_MOST_STEPS = 60
_NEAR_A_GUESS = (1.01, 1.06, 1.4)  # the first factors by which the price moves away from it


class _Priced(NamedTuple):
    """The best policy at an added price."""

    price: float
    actions: Choices
    rate: float
    """An upper bound."""
    cost: float
    """Without the added price."""


def meet_budget(
    iteration: Iteration, budget: float, effort: Effort, guess: float = 0.0
) -> tuple[Gain, float, Table]:
    """Bounds on the policy's cost, the added price, and the policy. `guess` is at that price.

    The cost is infinite if the caps force more sending than the budget allows.
    """
    fine = effort._replace(span=effort.span / 4)

    def best_at(price: float) -> _Priced:
        gain = iteration.optimise(fine, price)
        actions = iteration.work.actions.copy()
        rate = iteration.follow(actions, 0.0, fine, counts_sends=True).upper
        return _Priced(price, actions, min(rate, 1.0), gain.middle - price * rate)

    eager = thrifty = best_at(guess)
    scale = guess or max(eager.cost, 1e-6) / budget
    strides = iter(_NEAR_A_GUESS if guess else ())
    while eager.rate <= budget and eager.price:
        stride = next(strides, None)
        eager, thrifty = best_at(eager.price / stride if stride else 0.0), eager
    if eager.rate <= budget:
        thrifty = eager
    while thrifty.rate > budget and math.isfinite(thrifty.cost):
        eager = thrifty
        thrifty = best_at(max(next(strides, 4) * thrifty.price, scale))
        if thrifty.price > 1e9 * scale or (
            thrifty.rate > budget and _is_stuck(iteration, budget, thrifty)
        ):
            break
    if thrifty.rate > budget or not math.isfinite(thrifty.cost):
        return Gain(0.0, math.inf), 0.0, Table.of(iteration.problem, eager.actions)

    for step in range(_MOST_STEPS):
        leeway = min(eager.rate - budget, budget - thrifty.rate) * (thrifty.price - eager.price)
        if leeway <= effort.span * thrifty.cost:
            break
        # Where the two policies cost the same, kept off the ends so that the interval shrinks.
        even = (thrifty.cost - eager.cost) / (eager.rate - thrifty.rate)
        margin = (thrifty.price - eager.price) * (0.05 if step % 4 < 3 else 0.5)
        found = best_at(min(max(even, eager.price + margin), thrifty.price - margin))
        eager, thrifty = (found, thrifty) if found.rate > budget else (eager, found)

    pairs = thrifty.actions | eager.actions << 3
    share = _share_within(iteration, pairs, budget, (thrifty.rate, eager.rate), fine)
    price = min(eager, thrifty, key=lambda end: abs(end.rate - budget)).price
    cost = iteration.follow(pairs, share, fine, counts_sends=False)
    return cost, price, Table.of(iteration.problem, pairs if share else thrifty.actions, share)


def _is_stuck(iteration: Iteration, budget: float, found: _Priced) -> bool:
    """Whether the added price so outweighs the cost that no policy can send little enough."""
    dearest = float(iteration.tables.costs.max()) + (iteration.problem.scenario.price or 0)
    return found.price * (found.rate - budget) > dearest


def _share_within(
    iteration: Iteration, pairs: Choices, budget: float, rates: tuple[float, float], effort: Effort
) -> float:
    """The highest chance of the eager action whose send rate is proven to be within the budget."""
    (low, high) = (0.0, 1.0)
    (low_rate, high_rate) = rates
    for step in range(_MOST_STEPS):
        if budget - low_rate <= 4 * effort.span * budget or high_rate <= budget:
            break
        part = (budget * (1 - 2 * effort.span) - low_rate) / (high_rate - low_rate)
        share = low + (high - low) * (part if step % 3 < 2 else 0.5)
        rate = iteration.follow(pairs, share, effort, counts_sends=True).upper
        if rate <= budget:
            low = share
            low_rate = rate
        else:
            high = share
            high_rate = rate
    return low
