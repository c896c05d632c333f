"""What the network sees with two users. It is part of the policy, so it is saved with it."""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

_BEND = 16.0


class PairFeatures(BaseFeaturesExtractor):
    """h, w, what an XOR would save, whether a packet is stored, and any feedback."""

    def __init__(self, observation_space: spaces.Box, age_scale: float) -> None:
        super().__init__(observation_space, observation_space.shape[0] + 4)
        self.age_scale = age_scale

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        ages, stored = observations[:, :2], observations[:, 2:4]
        is_stored = stored.sign()
        sizes = torch.cat([ages, stored, (ages - stored) * is_stored], dim=1) / self.age_scale
        return torch.cat([soften(sizes) - 0.5, is_stored, observations[:, 4:]], dim=1)


def soften(sizes: torch.Tensor) -> torch.Tensor:
    """Nearly linear at usual ages, and bounded, so that an outage does not swamp the network."""
    return sizes / (1 + sizes / _BEND)
