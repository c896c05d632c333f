"""Whether a stationary policy has given up on a user for good.

That is so if the states from here on form a closed set in which the user is never updated. The set
is infinite, so two searches look for a way out of it: one under the true channel, through the ages
that come next, and one a million slots later, under outages and arrivals however unlikely.
"""

import numpy as np

from aoi_gym.channels.base import Receptions, Stream
from aoi_gym.model.lanes import Lanes
from aoi_gym.model.spaces import Floats, Layout
from aoi_gym.scoring.policy import Policy

LONG_WAIT = 2**20
_SLOTS = 400
_LANES = 128
_LANES_ASKED_SINGLY = 32


def starves(policy: Policy, user: int, observation: Floats) -> bool:
    scenario = policy.scenario
    rng = np.random.default_rng(0)
    count = _LANES_ASKED_SINGLY if policy.asked_singly else _LANES
    # Each lane takes the user's age through a stretch of its own.
    starts = observation + np.outer(
        _SLOTS * np.arange(count), neglected(observation, user, policy.layout)
    )
    later = starts + LONG_WAIT * neglected(observation, user, policy.layout)
    usual = Stream(scenario.channel, rng, count, scenario.arrival).take(_SLOTS)
    if _finds_way_out(policy, user, starts, usual, any_possible=False):
        return False
    chances = [*(1 - np.array(scenario.erasure)), *(scenario.arrival or ())]
    unusual = _held_coins(count, rng, len(chances)) | np.equal(chances, 1)
    return not _finds_way_out(policy, user, later, unusual, any_possible=True)


def neglected(observation: np.ndarray, user: int, layout: Layout) -> np.ndarray:
    """Which values age along with the user: those that are nearly as old. Also for a batch."""
    is_age = np.isin(np.arange(observation.shape[-1]), layout.age_columns)
    return np.asarray((2 * observation > observation[..., [user]]) & is_age)


def _held_coins(lanes: int, rng: np.random.Generator, flags: int) -> Receptions:
    """Each lane keeps its outcome for a while, from one slot to all. The first loses everything."""
    tosses = rng.random((_SLOTS, lanes)) < np.geomspace(1 / _SLOTS, 1, lanes)
    coins = rng.random((_SLOTS + 1, lanes, flags)) < 0.5
    coins[:, 0] = False
    return np.asarray(coins[tosses.cumsum(axis=0), np.arange(lanes)])


def _finds_way_out(
    policy: Policy, user: int, starts: np.ndarray, slots: Receptions, any_possible: bool
) -> bool:
    """Whether anything is sent that would update the user if it were heard."""
    layout = policy.layout
    lanes, lucky = (Lanes(layout, policy.scenario, len(starts)) for _ in range(2))
    observations = lanes.reset(layout.states_of(starts))
    for slot in slots:
        sent = policy(observations, any_possible)
        lucky.states[:] = lanes.states
        if lucky.step(sent, np.ones_like(slot))[2][:, user].any():
            return True
        observations = lanes.step(sent, slot)[0]
    return False
