"""The envs inside researchers' own set-ups: curricula, specs, scaled inputs and odd arguments."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import ENV, MANY, make, needs_torch

from aoi_gym import SCENARIOS, ScaledAges, Scenario, VectorScaledAges, evaluate
from aoi_gym.channels import GilbertElliott, Trace

OTHER = Scenario((0.1, 0.8), weights=(0.9, 0.1))


def rewards(env, lanes=None):
    return [env.step(t % 3 if lanes is None else [t % 3] * lanes)[1] for t in range(60)]


@pytest.mark.parametrize("env_id", [ENV, MANY])
@pytest.mark.parametrize("lanes", [None, 3])
def test_an_assigned_scenario_applies_whole_at_the_next_reset(env_id, lanes):
    def started(scenario):
        if lanes is None:
            env = gym.make(env_id, scenario=scenario)
        else:
            env = gym.make_vec(env_id, lanes, scenario=scenario)
        env.reset(seed=0)
        return env

    env = started("paper")
    env.unwrapped.scenario = OTHER
    assert env.unwrapped.scenario == OTHER
    np.testing.assert_equal(rewards(env, lanes), rewards(started("paper"), lanes))
    env.reset(seed=0)
    np.testing.assert_equal(rewards(env, lanes), rewards(started(OTHER), lanes))
    env.unwrapped.scenario = "lossless"
    env.reset()
    assert all(np.all(env.step(0 if lanes is None else [0] * 3)[4]["heard"]) for _ in range(30))
    with pytest.raises(ValueError, match="Make a new env"):
        env.unwrapped.scenario = Scenario(users=3)


@pytest.mark.parametrize("mode", ["sync", "async", pytest.param("sb3", marks=needs_torch)])
def test_and_so_it_does_in_a_vector_env_of_single_envs(mode):
    def started(scenario, assigned):
        if mode == "sb3":
            from stable_baselines3.common.vec_env import DummyVecEnv

            envs = DummyVecEnv([lambda: make(scenario=scenario)] * 2)
            envs.env_method("set_wrapper_attr", "scenario", assigned)
            envs.seed(0)
            envs.reset()
        else:
            envs = gym.make_vec(ENV, 2, mode, scenario=scenario)
            envs.set_attr("scenario", assigned)
            envs.reset(seed=0)
        return closing(envs)

    with started("paper", OTHER) as changed, started(OTHER, OTHER) as made:
        np.testing.assert_equal(rewards(changed, 2), rewards(made, 2))


def test_and_so_it_does_in_stable_baselines():
    vec_env = pytest.importorskip("aoi_gym.train", exc_type=ImportError).AoIVecEnv
    assigned, made = vec_env(2, "paper"), vec_env(2, OTHER)
    assigned.reset()
    assigned.set_attr("scenario", OTHER)
    for env in (assigned, made):
        env.seed(0)
        env.reset()
    np.testing.assert_equal(rewards(assigned, 2), rewards(made, 2))
    with pytest.raises(ValueError, match="does not render"):
        vec_env(2, render_mode="rgb_array")
    assert vec_env(2, users=4, erasure=0.3).scenario.erasure == (0.3,) * 4


@pytest.mark.parametrize(
    ("losses", "joint"), [((0.4, 0.6), 0), ((0.6, 0.7), 0.3), ((0.1, 0.7), 0.1)]
)
def test_float32_losses_at_the_end_of_their_range(losses, joint):
    for given in (joint, np.float32(joint)):
        scenario = Scenario(np.float32(losses), given, np.float32([0.3, 0.7]))
        assert scenario.joint_erasure == pytest.approx(joint, abs=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"scenario": SCENARIOS["paper"]},
        {"channel": GilbertElliott(0.1, 0.3, 0.1, 0.9), "feedback": 2},
        {"scenario": Scenario(channel=Trace([[1, 0], [0, 1], [0, 0]], ["a", "b"]))},
        {"erasure": 0.3, "burst_length": 4},
    ],
)
def test_an_env_accepts_its_own_json_spec(arguments):
    env = ScaledAges(gym.make(ENV, **arguments))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_equal(env.reset(seed=0), again.reset(seed=0))
    assert rewards(env) == rewards(again)


def test_reset_and_step_have_the_same_info_keys():
    for env, action in ((make(), 0), (make(MANY), 0), (gym.make_vec(ENV, 2), [0, 1])):
        assert env.reset(seed=0)[1].keys() == env.step(action)[4].keys() >= {"heard"}


def test_an_observation_with_feedback_is_a_start_state():
    env = make(feedback=2)
    env.reset(seed=0)
    observation = [env.step(t % 2)[0] for t in range(9)][-1]
    assert env.reset(options={"state": observation})[0].tolist() == observation.tolist()


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_scaled_ages_are_of_order_one_with_zero_in_bounds(mode):
    envs = VectorScaledAges(gym.make_vec(ENV, 3, mode, scenario="paper"))
    assert np.zeros(4, np.float32) in envs.single_observation_space
    envs.reset(seed=0)
    steps = [envs.step(np.full(3, t % 2)) for t in range(200)]
    ages = np.array([step[0] for step in steps])[..., :2]
    assert 0.3 < ages.mean() < 1.5 and 0.2 < ages.std() < 1 and steps[0][4]["heard"].dtype == bool
    score = evaluate(lambda o: o[:, 1] > o[:, 0], envs)
    assert score.method == "exact" and score.age == pytest.approx(1.5, 1e-5)
