"""The user's agent in the stored sweep."""


def oldest(observations):
    return observations[:, 1] > observations[:, 0]
