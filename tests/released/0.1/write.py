"""Wrote this folder, when run here with commit 700489806ab7 installed.

The folder of that install, which the pickle names, was then replaced by `site-packages`.
"""

import json
import pickle
from pathlib import Path

import gymnasium as gym

from aoi_gym import Scenario, evaluate, simulate, solve
from aoi_gym.agents import MaxWeight, Randomized, ValueIteration
from aoi_gym.channels import GilbertElliott, Trace
from aoi_gym.cli import main
from aoi_gym.train import load_agent, train_agent

ENV, MANY = "aoi_gym:AoIBroadcast-v0", "aoi_gym:AoIManyUsers-v0"
BURSTS = Scenario(channel=GilbertElliott.from_bursts((0.3, 0.4), 5))
LINES = [
    "compare --agents dp max-weight randomized dqn --steps 20000 --out comparison",
    "compare --agents whittle max-weight-feedback --burst-length 5 --slots 9000 --out bursts",
    "sweep --vary erasure --values 0.2 0.4 --agents whittle own_agents:oldest comparison/dqn "
    "--seeds 0 1 --out sweep",
    "sweep --vary users --values 3 4 --agents max-weight --slots 9000 --out half_sweep",
]


def played(env, action):
    env.reset(seed=1)
    for _ in range(5):
        env.step(action)
    return env


if __name__ == "__main__":
    for line in LINES:
        try:
            main(line.split())
        except SystemExit as stop:
            assert not stop.code
    Path("half_sweep/results.json").rename("half_sweep_finished.json")
    for path in [*Path().glob("*/*.png"), *Path("half_sweep").glob("*.csv")]:
        path.unlink()
    min(Path("half_sweep/cells").iterdir()).unlink()

    train_agent("ppo", "paper", steps=20_000).save("ppo")
    train_agent("ppo", Scenario([0.4] * 3), steps=2000).save("ppo_three_users")
    Path("spec.json").write_text(gym.make(ENV, scenario="paper", feedback=2).spec.to_json())
    things = {
        "spec": gym.make(ENV, scenario=BURSTS).spec,
        "env": played(gym.make(ENV, scenario=BURSTS, feedback=2), 0),
        "many": played(gym.make(MANY, erasure=[0.5] * 3), 0),
        "vector": played(gym.make_vec(ENV, 64, channel=Trace([[1, 0], [0, 1]])), [0] * 64),
        "score": evaluate(MaxWeight("paper"), "paper"),
        "agents": [MaxWeight("paper"), Randomized("paper"), ValueIteration("paper", cap=8)],
        "solution": solve("paper", cap=8),
    }
    Path("objects.pickle").write_bytes(pickle.dumps(things))
    numbers = {
        "ppo": evaluate(load_agent("ppo"), "paper").age,
        "ppo_three_users": simulate(
            load_agent("ppo_three_users"), Scenario([0.4] * 3), slots=3000
        ).age,
        "agents": [evaluate(agent, "paper").age for agent in things["agents"]],
        "env": [things["env"].step(t % 3)[1] for t in range(2000)][-20:],
        "many": [things["many"].step(t % 7)[1] for t in range(2000)][-20:],
        "vector": [things["vector"].step([t % 3] * 64)[1].sum() for t in range(900)][-20:],
    }
    Path("numbers.json").write_text(json.dumps(numbers))
