"""Each recipe on `paper`, against the same algorithm's default 100,000 steps in the same run."""

import statistics
import sys
import time

import gymnasium as gym
import torch
from stable_baselines3 import DQN, PPO

from aoi_gym import evaluate, solve
from aoi_gym.train import train_agent

SEEDS = range(5)


def gap_and_seconds(train, *arguments, **options):
    start = time.perf_counter()
    agent = train(*arguments, **options)
    seconds = time.perf_counter() - start
    return 100 * (evaluate(agent, "paper").age / solve("paper").age - 1), seconds


def default(algorithm):
    env = gym.make("AoIBroadcast-v0", scenario="paper")
    return {"ppo": PPO, "dqn": DQN}[algorithm]("MlpPolicy", env, seed=0).learn(100_000)


def main():
    torch.set_num_threads(1)
    for algorithm in sys.argv[1:] or ("ppo", "dqn"):
        train_agent(algorithm, "paper", steps=1000)  # loads what torch loads late
        peer_gap, peer_seconds = gap_and_seconds(default, algorithm)
        runs = [gap_and_seconds(train_agent, algorithm, "paper", seed=seed) for seed in SEEDS]
        gaps, seconds = zip(*runs, strict=True)
        own = statistics.median(seconds)
        print(f"{algorithm} default: gap {peer_gap:.3f}% in {peer_seconds:.0f} s")
        print(
            f"{algorithm} recipe: gaps {', '.join(f'{gap:.3f}%' for gap in gaps)}; median "
            f"{statistics.median(gaps):.3f}% in {own:.0f} s, {own / peer_seconds:.2f} of that time"
        )


if __name__ == "__main__":
    main()
