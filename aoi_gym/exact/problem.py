"""A finite problem: each user's moves, a slot's outcomes, and what each state costs.

The *optimistic* problem makes every state look at least as fresh as it is, so its optimum is at
most the true one. The *committed* one describes real policies: those that serve a user at its cap
until it hears, and XOR only packets that they have not forgotten. It pays for the ageing that the
caps hide (see `tail`), so its cost is at least the true cost of its policy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from aoi_gym.exact.first_release import UserStates  # noqa: F401 (stored pickles look for it here)
from aoi_gym.exact.states import Caps, UserTable, number_states
from aoi_gym.exact.tables import Outcomes, outcomes, require_solvable, with_arrivals
from aoi_gym.model.penalties import refuse_decrease
from aoi_gym.model.scenario import Scenario
from aoi_gym.model.spaces import Doubles, Ints, Layout
from aoi_gym.support import checks

_MOST_EXPORTED = (60 * 61 // 2) ** 2


class Problem:
    def __init__(self, scenario: Scenario, caps: Caps, coding: bool, committed: bool) -> None:
        self.scenario = scenario
        self.caps = caps
        self.coding = coding
        self.committed = committed
        self.outcomes = outcomes(scenario, coding)
        self.numbering, self.users = number_states(caps, committed)
        self.channel_states, self.action_count = self.outcomes.chances.shape[:2]
        self.sends = np.arange(self.action_count) < scenario.users + coding

    def costs(self, user: int) -> Doubles:
        """What each of a user's states adds to a slot's cost, tail aside."""
        scenario = self.scenario
        ages = np.arange(1, self.caps.ages[user] + 1)
        penalties = scenario.penalties[user](ages)
        refuse_decrease(penalties, ages)
        if self.committed and scenario.weights[user] and not self.is_forced(user):
            penalties[-1] = scenario.penalties[user].limit
        share = scenario.weights[user] / scenario.users
        return np.asarray(share * penalties[self.users[user].states[:, 0] - 1])

    def is_forced(self, user: int) -> bool:
        """Whether the user must be served at its cap. If not, it pays its penalty's limit there."""
        penalty = self.scenario.penalties[user]
        can_wait = not self.scenario.weights[user] or penalty.limit <= 2 * penalty(
            self.caps.ages[user]
        )
        return self.committed and not can_wait


def successors(
    ways: Outcomes, users: Sequence[UserTable], states: Sequence[Ints], action: Any
) -> tuple[list[Any], Doubles]:
    """For joint states, given as each user's numbers and then the channel's: where each way leads.

    Returns the next states in that form and their chances, each with a row a state.
    """
    *each, channel = states
    after = [
        table.moves[at[:, None], ways.moves[channel, action, :, user]]
        for user, (table, at) in enumerate(zip(users, each, strict=True))
    ]
    return [*after, ways.following[channel, action]], ways.chances[channel, action]


def transitions(ways: Outcomes, users: Sequence[UserTable], action: int) -> sparse.csr_array:
    """An action's matrix over the users' states and, innermost, the channel's."""
    shape = (*(len(table.states) for table in users), len(ways.chances))
    after, chances = successors(
        ways, users, list(np.indices(shape).reshape(len(shape), -1)), action
    )
    columns = np.ravel_multi_index(tuple(after), shape).astype(np.int32).ravel()
    starts = np.arange(0, chances.size + 1, chances.shape[1], dtype=np.int32)
    matrix = sparse.csr_array((chances.ravel(), columns, starts), shape=(len(chances),) * 2)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def full_caps(scenario: Scenario, ages: Sequence[int], coding: bool) -> Caps:
    """With these caps on h, and none of their own on w and a."""
    pairs = list(zip(ages, scenario.arrival_rates, strict=True))
    stored = tuple(age - 1 if coding else 0 for age in ages)
    return Caps(tuple(ages), stored, tuple(age - 1 if rate < 1 else 0 for age, rate in pairs))


@dataclass(frozen=True)
class FiniteProblem:
    """An average-cost Markov decision problem. Its optimum is a lower bound on the true one."""

    states: Ints
    """A row for each state, as the env shows it. The first has the start state's ages."""
    costs: Doubles
    """The cost of a slot spent in each state."""
    transitions: tuple[sparse.csr_array, ...]
    """For each action, the chance of moving from a row's state to a column's."""
    prices: tuple[float, ...] = (0.0, 0.0, 0.0)
    """What each action costs besides."""


def export_problem(scenario: Scenario | str, cap: int) -> FiniteProblem:
    """The finite problem in which ages saturate at `cap`, as sparse matrices, for your own solver.

    It may have 3.3 million states, which take about a gigabyte. The paper's problem has
    (cap (cap + 1) / 2)², so there `cap` stops at 60.
    """
    scenario = require_solvable(scenario)
    users = scenario.users
    coding = scenario.coding
    slots = scenario.channel.slots_remembered or 0

    def caps(age: int) -> Caps:
        return full_caps(scenario, [age] * users, coding)

    most = 2
    while np.prod([caps(most + 1).sizes(u)[0] << slots for u in range(users)]) <= _MOST_EXPORTED:
        most += 1
    problem = Problem(scenario, caps(checks.whole("cap", cap, 2, most)), coding, committed=False)
    sizes = [len(table.states) for table in problem.users]
    *each, history = np.indices((*sizes, problem.channel_states), np.int32).reshape(users + 1, -1)
    values = np.stack([table.states[at] for table, at in zip(problem.users, each, strict=True)], 2)
    layout = Layout.of(scenario, slots)
    ages = values[:, [True, coding, layout.arrivals]].reshape(len(values), -1)
    ways = with_arrivals(problem.outcomes, scenario.arrival_rates)
    return FiniteProblem(
        layout.showing(ages, history).astype(np.int64),
        np.sum([problem.costs(user)[at] for user, at in enumerate(each)], axis=0),
        tuple(transitions(ways, problem.users, a) for a in range(problem.action_count)),
        tuple((problem.sends * (scenario.price or 0.0)).tolist()),
    )
