"""The long-run means and relative values of one user's chain, which mostly just grows older.

Its states are in order of age, and few of them, the *knots*, can be reached other than from a
younger one. So each value is a linear form in the knots' values, found in one pass from the oldest
state down, and only the knots' equations are left to solve.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aoi_gym.model.spaces import Doubles, Ints
from aoi_gym.support.compiling import compiled

_KEPT = 1 - 1e-13  # a tiny leak keeps the equations regular


def long_run(targets: Ints, chances: Doubles, rewards: Doubles) -> tuple[Doubles, Doubles]:
    """For each column of `rewards`, its mean, and the states' values relative to state 0's."""
    chances = _KEPT * chances
    knots, reach = _knots(targets, chances)
    forms = _knot_forms(targets, chances, rewards, knots, reach)
    count = len(forms)
    matrix = np.eye(count) - forms[:, :count]
    matrix[:, 0] = forms[:, count]  # state 0's value is 0, so its column holds the mean
    # The dense solver's threads make it a hundred times slower on a busy machine.
    solved = splu(sparse.csc_array(matrix)).solve(forms[:, count + 1 :])
    means = solved[0].copy()
    solved[0] = 0
    return means, _values(targets, chances, rewards - means, knots, solved)


@compiled
def _knots(targets: Ints, chances: Doubles) -> tuple[Ints, int]:
    """Each state's number among the knots, or -1. And the longest step to a later state."""
    is_knot = np.zeros(len(targets), np.bool_)
    reach = 0
    is_knot[0] = True
    for state in range(len(targets)):
        for way in range(targets.shape[1]):
            if chances[state, way] > 0:
                reach = max(reach, targets[state, way] - state)
                is_knot[targets[state, way]] |= targets[state, way] <= state
    return np.where(is_knot, np.cumsum(is_knot) - 1, -1), reach


@compiled
def _knot_forms(
    targets: Ints, chances: Doubles, rewards: Doubles, knots: Ints, reach: int
) -> Doubles:
    """From each knot: the chance that each is the next, then the slots and the rewards until it."""
    count = knots.max() + 1
    width = count + 1 + rewards.shape[1]
    forms = np.empty((count, width))
    recent = np.empty((reach + 1, width))
    for state in range(len(targets) - 1, -1, -1):
        form = recent[state % len(recent)]
        form[:] = 0
        form[count] = 1
        for column in range(rewards.shape[1]):
            form[count + 1 + column] = rewards[state, column]
        for way in range(targets.shape[1]):
            target = targets[state, way]
            chance = chances[state, way]
            if knots[target] >= 0:
                form[knots[target]] += chance
            elif chance > 0:
                later = recent[target % len(recent)]
                for column in range(width):
                    form[column] += chance * later[column]
        if knots[state] >= 0:
            for column in range(width):
                forms[knots[state], column] = form[column]
    return forms


@compiled
def _values(
    targets: Ints, chances: Doubles, excess: Doubles, knots: Ints, at_knots: Doubles
) -> Doubles:
    values = np.zeros(excess.shape)
    for column in range(excess.shape[1]):
        for state in range(len(targets)):
            if knots[state] >= 0:
                values[state, column] = at_knots[knots[state], column]
        for state in range(len(targets) - 1, -1, -1):
            if knots[state] < 0:
                value = excess[state, column]
                for way in range(targets.shape[1]):
                    value += chances[state, way] * values[targets[state, way], column]
                values[state, column] = value
    return values
