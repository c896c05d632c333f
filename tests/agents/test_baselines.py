import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, needs_torch, next_state, receptions, scenarios, states
from hypothesis import given

from aoi_gym import theory
from aoi_gym.agents import (
    FeedbackMaxWeight,
    MaxWeight,
    OldestFirst,
    Randomized,
    ValueIteration,
    Whittle,
)


@pytest.mark.parametrize("kind", [MaxWeight, OldestFirst, ValueIteration, Whittle])
def test_predict_takes_one_observation_or_a_batch(kind):
    agent, batch = kind("paper"), [(1, 5, 0, 0), (9, 2, 0, 0), (6, 6, 1, 2), (2**24, 2**24, 5, 0)]
    actions, state = agent.predict(np.array(batch))
    assert state is None and actions.shape == (4,)
    assert actions[:2].tolist() == [1, 0]
    assert [agent.predict(observation)[0] for observation in batch] == actions.tolist()
    with pytest.raises(ValueError, match="observations of 4 values"):
        agent.predict([1, 2, 3])


@given(scenarios(), states())
def test_max_weight_minimises_the_drift_found_by_brute_force(scenario, state):
    def lyapunov(state):
        return np.dot(scenario.weights, np.square(state[:2])) / 2

    drifts = [
        sum(p * lyapunov(next_state(state, a, heard)) for heard, p in receptions(scenario).items())
        - lyapunov(state)
        for a in range(3)
    ]
    assert theory.drift(scenario, state) == pytest.approx(drifts)
    assert drifts[MaxWeight(scenario).predict(state)[0]] == pytest.approx(min(drifts))
    uncoded = MaxWeight(scenario, coding=False).predict(state)[0]
    assert drifts[uncoded] == pytest.approx(min(drifts[:2]))


@given(scenarios(), states())
def test_whittle_serves_the_highest_index(scenario, state):
    p, h = 1 - np.array(scenario.erasure), np.array(state[:2])
    index = scenario.weights * p * h * (h + (2 - p) / p) / 2
    assert index[Whittle(scenario).predict(state)[0]] == pytest.approx(index.max())


@pytest.mark.parametrize("kind", [MaxWeight, OldestFirst, Whittle])
def test_the_lowest_action_wins_a_tie(kind):
    assert kind("independent").predict((4, 4, 0, 0))[0] == 0


def test_randomized_keeps_sampling_when_asked_to_be_deterministic():
    agent = Randomized("paper", (0.2, 0.5, 0.3), seed=0)
    actions = agent.predict(np.ones((50_000, 4)), deterministic=True)[0]
    assert np.bincount(actions) / len(actions) == pytest.approx((0.2, 0.5, 0.3), abs=0.01)


@pytest.mark.parametrize(
    ("shares", "coding"), [((0.5, 0.6, 0), True), ((0.25,) * 4, True), ((0.4, 0.4, 0.2), False)]
)
def test_bad_probabilities_are_refused(shares, coding):
    with pytest.raises(ValueError, match="probabilit"):
        Randomized("paper", shares, coding=coding)


@needs_torch
@pytest.mark.parametrize(("kind", "age"), [(MaxWeight, 1.457), (Randomized, 1.917)])
def test_sb3s_evaluate_policy_accepts_baselines(kind, age):
    from stable_baselines3.common.evaluation import evaluate_policy

    from aoi_gym.train import AoIVecEnv

    total, _ = evaluate_policy(kind("paper"), AoIVecEnv(40, "paper"), 40)
    assert -total / 1000 == pytest.approx(age, rel=0.05)


def test_the_feedback_baseline_turns_from_a_user_in_an_outage():
    agent, observation = FeedbackMaxWeight("paper"), [3, 40, 0, 0] + [1, -1] * 32
    assert MaxWeight("paper").predict(observation)[0] == 1
    assert agent.predict(observation)[0] == 0
    assert agent.predict([*observation[:4], 1, 1, *observation[6:]])[0] == 1
    with pytest.raises(ValueError, match="feedback=32"):
        agent.predict(gym.make(ENV).reset()[0])
