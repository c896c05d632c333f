"""The user's agent and learning algorithm in the stored sweep."""

from pathlib import Path


def oldest(observations):
    return observations[:, 1] > observations[:, 0]


def learner(scenario, seed):
    with Path("trainings.txt").open("a") as log:
        print(seed, file=log)
    return lambda observations: observations[:, 1] > (1 + seed) * observations[:, 0]
