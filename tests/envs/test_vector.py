import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from helpers import ENV, MANY

from aoi_gym.channels import GilbertElliott, Trace

CASES = [
    (ENV, {"scenario": "paper"}),
    (ENV, {"channel": GilbertElliott(0.2, 0.3), "feedback": 4}),
    (MANY, {"erasure": [0.4, 0.5]}),
    (MANY, {"erasure": [0.3, 0.5, 0.6, 0.4], "weights": [0.1, 0.2, 0.3, 0.4], "feedback": 2}),
    (MANY, {"erasure": [0.3] * 32}),
]


def adapter(*arguments, **options):
    train = pytest.importorskip("aoi_gym.train", exc_type=ImportError)
    return train.AoIVecEnv(*arguments, **options)


def sparse_actions(envs, rng):
    """Mostly fresh packets, so that there is something stored to XOR."""
    users = envs.scenario.users
    members = rng.integers(users, size=(envs.num_envs, 2))
    members[:, 1] = np.where(rng.random(envs.num_envs) < 0.6, members[:, 0], members[:, 1])
    sets = 1 << members[:, 0] | 1 << members[:, 1]
    return sets - 1 if users <= 10 else (sets[:, None] >> np.arange(users) & 1).astype(np.int8)


def assert_single_env_agrees(env_id, arguments, scenario, steps):
    """`steps` holds one lane's action, observation, reward, hearers and updates for each slot."""
    channel = Trace([heard for *_, heard, _ in steps])
    feedback = arguments.get("feedback", 0)
    env = gym.make(env_id, scenario=scenario, channel=channel, feedback=feedback)
    env.reset()
    for action, observation, reward, _, updated in steps:
        expected = env.step(action)
        assert (observation == expected[0]).all()
        assert reward == pytest.approx(expected[1], rel=1e-6)
        assert tuple(updated) == expected[4]["updated"]


@pytest.mark.parametrize(("env_id", "arguments"), CASES)
def test_lanes_follow_the_single_env(env_id, arguments):
    envs, rng, steps = gym.make_vec(env_id, 37, **arguments), np.random.default_rng(0), []
    assert type(envs).__module__ == "aoi_gym.envs.vector"
    envs.reset(seed=0)
    for _ in range(150):
        actions = sparse_actions(envs, rng)
        observations, rewards, _, _, info = envs.step(actions)
        assert observations in envs.observation_space
        steps.append((actions, observations, rewards, info["heard"], info["updated"]))
    for lane in (0, 20, 36):
        own = [[part[lane] for part in step] for step in steps]
        assert_single_env_agrees(env_id, arguments, envs.scenario, own)


@pytest.mark.parametrize(("env_id", "arguments"), CASES)
def test_the_sb3_adapter_follows_the_single_env(env_id, arguments):
    envs, rng, steps = adapter(3, env_id=env_id, **arguments), np.random.default_rng(0), []
    envs.seed(0)
    envs.reset()
    for _ in range(100):
        actions = sparse_actions(envs.env, rng)
        observations, rewards, _, infos = envs.step(actions)
        steps.append((actions[1], observations[1], rewards[1], *infos[1].values()))
    assert_single_env_agrees(env_id, arguments, envs.env.scenario, steps)


def test_the_sb3_adapter_reports_time_limits():
    envs = adapter(2, "lossless", max_episode_steps=3)
    envs.reset()
    for _ in range(2):
        steps = [envs.step(np.array([0, 1])) for _ in range(3)]
        assert [dones.tolist() for _, _, dones, _ in steps] == [[False] * 2] * 2 + [[True] * 2]
        observations, _, _, infos = steps[-1]
        assert observations.tolist() == [[1, 1, 0, 0]] * 2
        assert [i["terminal_observation"].tolist() for i in infos] == [[1, 4, 0, 0], [4, 1, 0, 0]]
        assert all(info["TimeLimit.truncated"] for info in infos) and infos[0] is not infos[1]
        assert infos[0]["episode"]["r"] == pytest.approx(-(0.3 * 3 + 0.7 * 9) / 2)


def test_next_step_autoreset_plays_no_slot_and_stays_out_of_the_mean():
    envs = gym.make_vec(ENV, 2, scenario="lossless", max_episode_steps=2)
    assert envs.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    envs = RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    steps = [envs.step(np.array([slot % 3 % 2] * 2)) for slot in range(6)]
    assert [step[3][0] for step in steps] == [False, True, False] * 2
    assert not any(step[2].any() for step in steps)
    assert [step[4]["_heard"][0] for step in steps] == [True, True, False] * 2
    assert steps[2][0].tolist() == [[1, 1, 0, 0]] * 2 and not steps[2][1].any()
    episode = steps[4][4]["episode"]
    assert -episode["r"] / episode["l"] == pytest.approx([0.75, 0.75])


def test_minus_one_means_no_time_limit():
    envs = gym.make_vec(ENV, 2, max_episode_steps=-1)
    envs.reset(seed=0)
    assert not any(envs.step([0, 0])[3].any() for _ in range(1100))


def test_runs_seeded_0_and_1_share_no_lane():
    def streams(seed):
        envs = adapter(8)
        envs.seed(seed)
        envs.reset()
        slots = [[info["heard"] for info in envs.step(np.zeros(8, int))[3]] for _ in range(40)]
        return set(zip(*slots, strict=True))

    assert streams(0) == streams(0)
    assert len(streams(0) | streams(1)) == 16


def test_results_are_not_shared_and_bad_actions_change_nothing():
    envs = gym.make_vec(ENV, 3)
    envs.reset(seed=0)
    envs.step([0, 1, 0])
    for twin in (copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))):
        ours = copy.deepcopy(envs)
        for _ in range(10):
            for bad in ([0, 1, 3], [0, -1, 0], [0.5, 0, 0], [0, 1]):
                with pytest.raises(ValueError, match="Expected 3 actions"):
                    ours.step(bad)
            *arrays, info = ours.step([0, 1, 2])
            *expected, expected_info = twin.step([0, 1, 2])
            for array, other in zip(
                [*arrays, *info.values()], [*expected, *expected_info.values()], strict=True
            ):
                assert (array == other).all()
                array[:] = 7


def test_masks_are_by_lane():
    envs = gym.make_vec(ENV, 50)
    envs.reset(seed=0)
    observations = envs.step(np.zeros(50, int))[0]
    assert (envs.action_masks()[:, 2] == (observations[:, 2] > 0)).all()


def test_too_many_lanes_are_refused_before_memory_is_spent():
    with pytest.raises(ValueError, match="num_envs must be a whole number from 1 to"):
        gym.make_vec(ENV, 10**12)
