"""What scoring asks of an agent."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from aoi_gym.scoring.agents.answers import AnswerError


class Agent(ABC):
    """Subclass this for an agent that no adapter fits. Only `act` is needed.

    Attributes:
        memory: What the agent carries from slot to slot. While it is None, the plain loop decides
            whether the agent is a function of the state. Otherwise the agent is simulated.
        uses_masks: Whether to pass the env's `action_masks()`. If not, a mask is None.

    Examples:
        >>> from aoi_gym import evaluate
        >>> class Older(Agent):
        ...     def act(self, observation, mask):
        ...         return int(observation[1] > observation[0])
        >>> round(evaluate(Older(), "paper").cost, 4)
        1.5
    """

    memory: Any = None
    uses_masks = False

    # Set by our adapters.
    _hides_nothing = False  # a library's code, with no memory but `memory`, needs a shorter check
    _is_network = False  # it is slow, so its runs are shorter by default
    _note = ""

    def reset(self) -> None:
        """An episode begins."""
        self.memory = None

    @abstractmethod
    def act(self, observation: Any, mask: np.ndarray | None) -> Any:
        """The action for one observation, or a probability for each action."""

    def act_on_batch(self, observations: Any, masks: np.ndarray | None) -> Any:
        """The same with a first axis. It only saves time, and is used if it agrees with `act`."""
        raise NotImplementedError


def ambiguous(doubt: str, example: str) -> AnswerError:
    """The refusal of a call that could be read in several ways. `example` is a body for `act`."""
    return AnswerError(
        f"{doubt} Say how to call it, and score Mine():\n"
        "    class Mine(aoi_gym.Agent):\n"
        "        def act(self, observation, mask):\n"
        + "\n".join(f"            {line}" for line in example.splitlines())
    )
