"""Models really trained in Stable-Baselines3, and torch modules, against plain loops."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from helpers import loop, make, within
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from test_agent_kinds import PassesOn

from aoi_gym import evaluate, simulate
from aoi_gym.train import AoIVecEnv, GapCallback

pytestmark = pytest.mark.long

QUICK = {"n_steps": 32, "batch_size": 256, "gamma": 0.9, "learning_rate": 2e-3, "seed": 0}
QUICK |= {"n_epochs": 4}


def lanes(count=32):
    return AoIVecEnv(count, "paper", max_episode_steps=-1)


def vec_loop(model, envs, steps=2500, **options):
    """The cost of each step of a plain loop over a VecEnv, as a mean over its lanes."""
    observations, state, costs = envs.reset(), None, []
    for _ in range(steps):
        if isinstance(model, MaskablePPO):
            options["action_masks"] = np.array(envs.env_method("action_masks"))
        actions, state = model.predict(observations, state, **{"deterministic": True} | options)
        observations, rewards, *_ = envs.step(actions)
        normaliser = model.get_vec_normalize_env()
        costs.append(-(normaliser.get_original_reward() if normaliser else rewards).mean())
    return np.array(costs[100:])


@pytest.fixture(scope="module")
def normalised(tmp_path_factory):
    envs, watcher = VecNormalize(lanes()), GapCallback("paper", every=10**6)
    model = PPO("MlpPolicy", envs, **QUICK).learn(25_000, watcher)
    folder = tmp_path_factory.mktemp("run")
    model.save(folder / "model.zip")
    (folder / "AoIBroadcast-v0").mkdir()
    envs.save(folder / "AoIBroadcast-v0" / "vecnormalize.pkl")
    return model, envs, folder, watcher.curve[-1]["age"]


@pytest.fixture(scope="module")
def bare():
    return PPO("MlpPolicy", lanes(), **QUICK).learn(25_000)


@pytest.fixture(scope="module")
def recurrent():
    small = {"lstm_hidden_size": 16, "net_arch": [16]}
    return RecurrentPPO("MlpLstmPolicy", lanes(), policy_kwargs=small, **QUICK).learn(20_000)


def test_under_vec_normalize_every_way_in_gives_the_true_score(normalised, cli):
    model, envs, folder, watched = normalised
    before = pickle.dumps(envs), pickle.dumps(envs.venv.env)
    reloaded = VecNormalize.load(folder / "AoIBroadcast-v0" / "vecnormalize.pkl", lanes(2))
    scores = [
        evaluate(model, envs),
        evaluate(model, "paper"),
        evaluate(model.predict, "paper"),
        evaluate(PassesOn(model), "paper"),
        evaluate(PPO.load(folder / "model.zip"), reloaded),
        evaluate(PPO.load(folder / "model.zip", env=reloaded), "paper"),
        evaluate(lambda o: model.predict(envs.normalize_obs(o), deterministic=True), "paper"),
    ]
    assert {(s.method, s.age, s.note) for s in scores} == {("exact", watched, "")}
    assert before == (pickle.dumps(envs), pickle.dumps(envs.venv.env))
    for command in ("compare", "sweep --jobs 1"):
        result = cli(f"{command} --json --agents", folder / "model.zip")
        assert result.json()["results"][0]["age"] == pytest.approx(watched, rel=1e-9)
        assert "unpickle" in result.err
    envs.training = False
    assert watched < 1.6 and within(scores[0], vec_loop(model, envs))


def test_without_its_statistics_a_model_is_refused(normalised, cli):
    path = normalised[2] / "model.zip"
    for agent, where in [
        (PPO.load(path), "paper"),
        (PPO.load(path), make()),
        (PPO.load(path), VecNormalize(lanes())),
        (PPO.load(path, env=make()), "paper"),
        (PPO.load(path).predict, "paper"),
        (PassesOn(PPO.load(path)), "paper"),
    ]:
        for scoring in (evaluate, simulate):
            with pytest.raises(ValueError, match=r"VecNormalize\.load"):
                scoring(agent, where)
    Path("alone.zip").write_bytes(path.read_bytes())
    assert "vecnormalize.pkl" in cli("compare --agents alone.zip", code=1).err


@pytest.mark.parametrize("algorithm", [PPO, DQN])
@pytest.mark.parametrize(
    ("wrap", "is_raw"),
    [
        (lambda env: env, True),
        (lambda env: VecNormalize(make_vec_env(lambda: env), norm_obs=False), True),
        (lambda env: VecNormalize(make_vec_env(lambda: env)), False),
        (wrappers.NormalizeObservation, False),
        (lambda env: wrappers.TransformObservation(env, lambda o: o / 7, None), False),
        (lambda env: wrappers.TransformObservation(env, abs, spaces.Box(0, 1e9, (4,))), False),
        (lambda env: VecFrameStack(make_vec_env(lambda: env), 2), False),
    ],
)
def test_a_reloaded_model_is_scored_only_if_it_saw_raw_observations(algorithm, wrap, is_raw):
    options = {"n_steps": 64} if algorithm is PPO else {"buffer_size": 100}
    model = algorithm("MlpPolicy", wrap(make()), seed=0, **options).learn(64)
    model.save("model")
    if is_raw:
        attached = simulate(model, "paper", slots=300)
        assert simulate(algorithm.load("model"), "paper", slots=300) == attached
    else:
        with pytest.raises(ValueError, match="Pass the env that it was trained on"):
            evaluate(algorithm.load("model"), "paper")


def test_under_normalize_observation_in_other_processes():
    def one():
        return wrappers.NormalizeObservation(wrappers.TransformReward(make(), lambda r: r))

    envs = make_vec_env(one, 1, vec_env_cls=SubprocVecEnv, monitor_dir="logs", seed=0)
    model = PPO("MlpPolicy", envs, policy_kwargs={"net_arch": []}, n_steps=256, seed=0).learn(512)
    with torch.no_grad():  # so short a run may starve a user: serve the higher normalised age
        model.policy.action_net.weight.copy_(torch.eye(3, 4) * torch.tensor([[1], [3], [0]]))
        model.policy.action_net.bias.copy_(torch.tensor([0, 0, -100]))
    score = evaluate(model, envs)
    assert score.method == "exact" and score == evaluate(model, "paper")
    envs.env_method("set_wrapper_attr", "update_running_mean", False)
    assert within(score, vec_loop(model, envs, 5000))
    envs.close()
    with pytest.raises(ValueError, match="closed"):
        evaluate(model, envs)


def test_under_a_frame_stack(cli):
    envs = VecFrameStack(VecNormalize(lanes()), 2)
    model = PPO("MlpPolicy", envs, **QUICK).learn(25_000)
    score = evaluate(model, "paper", slots=6000)
    assert score == evaluate(model, envs, slots=6000) and "VecFrameStack" in score.note
    # As the zoo lays a run out.
    Path("run").mkdir(exist_ok=True)
    model.save("run/AoIBroadcast-v0.zip")
    Path("run/AoIBroadcast-v0").mkdir()
    envs.venv.save("run/AoIBroadcast-v0/vecnormalize.pkl")
    Path("run/AoIBroadcast-v0/config.yml").write_text("- - - frame_stack\n    - 2\n")
    report = cli("compare --json --slots 6000 --agents run/AoIBroadcast-v0.zip").json()
    assert report["results"][0]["age"] == pytest.approx(score.age, rel=1e-9)
    envs.venv.training = False
    assert score.age < 1.6 and within(score, vec_loop(model, envs))


def test_a_recurrent_model_keeps_its_state_also_behind_kwargs(recurrent):
    score = evaluate(recurrent, "paper", slots=5000)
    assert score.method == "simulated" and within(score, vec_loop(recurrent, lanes()))
    state = [None]

    def act(observation):
        action, state[0] = recurrent.predict(observation, state[0], deterministic=True)
        return action

    plain = loop(act, make(), 1000).mean()
    for agent in (recurrent, PassesOn(recurrent), recurrent.predict):
        assert simulate(agent, "paper", slots=1000).age == pytest.approx(plain)


def test_a_sampling_policy_is_scored_exactly_from_its_probabilities(bare):
    score = evaluate(bare, "paper", deterministic=False, tol=1e-4)
    assert score.method == "exact" and score.age > evaluate(bare, "paper").age
    assert within(score, vec_loop(bare, lanes(), deterministic=False))
    assert evaluate(PassesOn(bare), "paper") == evaluate(bare, "paper")


def test_dqn_samples_as_it_explores():
    model = DQN("MlpPolicy", lanes(), seed=0, gamma=0.9, exploration_final_eps=0.7).learn(3000)
    score = evaluate(model, "paper", deterministic=False, tol=1e-3)
    assert score.method == "exact"
    assert within(score, vec_loop(model, lanes(), 6000, deterministic=False))


@pytest.mark.parametrize("own_masks", [False, True])
def test_maskable_ppo_samples_under_its_masks(own_masks):
    def never_xor():
        return ActionMasker(make(), lambda _: np.array([True, True, False]))

    envs = make_vec_env(never_xor, 32, seed=0) if own_masks else lanes()
    model = MaskablePPO("MlpPolicy", envs, **QUICK).learn(10_000)
    score = evaluate(model, "paper", deterministic=False, tol=1e-3)
    assert score.method == "exact" and (score.xor_share == 0) == own_masks
    assert within(score, vec_loop(model, envs, 1000, deterministic=False))


class Net(torch.nn.Module):
    """Prefers the older user, and XORs two stored packets."""

    def __init__(self, finish=lambda logits: logits, dtype=torch.float32):
        super().__init__()
        self.scale, self.finish = torch.nn.Parameter(torch.ones(1, dtype=dtype)), finish
        self.dropout = torch.nn.Dropout(0.5)

    def forward(self, x):
        h1, h2, w1, w2 = self.dropout(x).unbind(-1)
        xor = torch.where(w1 * w2 > 0, h1 + h2, -9)
        return self.finish(self.scale * torch.stack([h1, h2 - 0.1, xor], -1))


def twin(o):
    return np.where(o[..., 2] * o[..., 3] > 0, 2, o[..., 1] > o[..., 0])


@pytest.mark.parametrize(
    "net",
    [
        Net(),
        Net(dtype=torch.float64),
        Net(lambda logits: logits.softmax(-1)),
        Net(lambda logits: torch.distributions.Categorical(logits=logits)),
        Net(lambda logits: (logits.sum(-1, keepdim=True), logits)),
    ],
)
def test_a_torch_module(net):
    def chances(o):
        return Net().eval()(torch.tensor(o)).softmax(-1)

    assert evaluate(net, "paper").age == evaluate(twin, "paper").age
    sampled = evaluate(net, "paper", deterministic=False, tol=1e-3)
    assert sampled.age == pytest.approx(evaluate(chances, "paper", tol=1e-3).age, rel=1e-5)
    assert net.training and net.dropout.training


def test_a_recurrent_torch_module():
    class Alternates(torch.nn.Module):
        def forward(self, x, hidden=None):
            hidden = torch.tensor([[1.0, -1.0, -9.0]]) if hidden is None else hidden[:, [1, 0, 2]]
            return hidden, hidden

    score = evaluate(Alternates(), "independent", slots=10_000)
    assert abs(score.age - 1.75) < 2 * score.error


def test_a_diverged_network_gets_a_short_error():
    model, net = PPO("MlpPolicy", make()), Net()
    with torch.no_grad():
        model.policy.action_net.bias[0] = net.scale[0] = np.nan
    for agent in (model, net, Net(lambda logits: logits * np.nan), torch.nn.Linear(7, 3)):
        with pytest.raises(ValueError, match=r"observation \[1, 1, 0, 0\]") as caught:
            evaluate(agent, "paper")
        assert len(str(caught.value)) < 300


def test_one_seed_gives_one_score_for_a_policy_that_samples_in_torch(cli):
    Path("sampler.py").write_text(
        "import torch\ndef act(o): return torch.multinomial(torch.tensor(o[:, :2]), 1)\n"
    )
    line = "compare --json --slots 3000 --agents sampler:act --seed"
    ages = [cli(line, seed).json()["results"][0]["age"] for seed in (0, 0, 1)]
    assert ages[0] == ages[1] != ages[2]


def test_a_model_trained_on_changing_scenarios_is_scored_on_the_one_given():
    class Randomises(gym.Wrapper):
        def reset(self, **arguments):
            self.unwrapped.scenario = ("lossy", "near-far")[self.np_random.integers(2)]
            return self.env.reset(**arguments)

    env = Randomises(make(max_episode_steps=50))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    assert simulate(model, "paper", slots=500) == simulate(model, make(), slots=500)
    with pytest.raises(ValueError, match="Randomises changes the dynamics"):
        evaluate(model, env)
