"""Wrote this folder, when run here with commit 37fecbee588c installed."""

import json
import pickle
from pathlib import Path

import gymnasium as gym

from aoi_gym import Scenario, evaluate, solve
from aoi_gym.agents import MaxWeight
from aoi_gym.cli import main
from aoi_gym.train import train_agent

ENV, UNCODED = "aoi_gym:AoIBroadcast-v0", "aoi_gym:AoIScheduling-v0"
CODED_SCENARIO = Scenario(0.3, penalty="power:2", price=1, arrival=(0.9, 1))
UNCODED_SCENARIO = Scenario((0.2, 0.4), burst_length=3, coding=False)
LINES = [
    "compare --scenario costly --agents dp max-weight own_agents:oldest --out comparison",
    "sweep --vary erasure --values 0.2 0.4 --agents whittle own_agents:oldest own_agents:learner "
    "--seeds 0 1 --jobs 1 --out half_sweep",
]


def played(env, action):
    env.reset(seed=1)
    for _ in range(5):
        env.step(action)
    return env


if __name__ == "__main__":
    for line in LINES:
        main(line.split())
    Path("half_sweep/results.json").rename("half_sweep_finished.json")
    for path in [*Path().glob("*/*.png"), *Path("half_sweep").glob("*.csv"), Path("trainings.txt")]:
        path.unlink()
    for path in Path("half_sweep/cells").iterdir():
        if json.loads(path.read_text())["of"]["scenario"][0]["erasure"] == [0.4, 0.4]:
            path.unlink()

    agents = {
        "coded": train_agent("ppo", CODED_SCENARIO, steps=60_000),
        "uncoded": train_agent("dqn", UNCODED_SCENARIO, steps=60_000),
    }
    for name, agent in agents.items():
        agent.save(name)
    Path("spec.json").write_text(gym.make(ENV, scenario=CODED_SCENARIO).spec.to_json())
    things = {
        "env": played(gym.make(ENV, scenario=CODED_SCENARIO, feedback=1), 0),
        "paper": played(gym.make(ENV, scenario="paper"), 0),
        "uncoded": played(gym.make(UNCODED, scenario=UNCODED_SCENARIO), 0),
        "vector": played(gym.make_vec(ENV, 64, scenario="costly"), [0] * 64),
        "scenario": CODED_SCENARIO,
        "solution": solve(UNCODED_SCENARIO, cap=12),
        "score": evaluate(MaxWeight("quadratic"), "quadratic"),
    }
    Path("objects.pickle").write_bytes(pickle.dumps(things))
    numbers = {name: evaluate(agent, agent.scenario).cost for name, agent in agents.items()}
    numbers |= {
        "envs": {
            name: [things[name].step(t % 2)[1] for t in range(900)][-20:]
            for name in ("env", "paper", "uncoded")
        },
        "vector": [things["vector"].step([t % 4] * 64)[1].sum() for t in range(900)][-20:],
        "solution": things["solution"].cost,
        "gap": things["score"].gap,
    }
    Path("numbers.json").write_text(json.dumps(numbers))
