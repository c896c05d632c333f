import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, REAL_TRACE, needs_real_trace, needs_torch, scenarios
from hypothesis import given
from hypothesis import strategies as st

from aoi_gym import Scenario, evaluate, simulate
from aoi_gym.agents import FeedbackMaxWeight, MaxWeight, OldestFirst
from aoi_gym.channels import Channel, GilbertElliott, Trace


def record(channel, slots=400_000):
    return Trace(channel.draw(np.random.default_rng(0), slots, 1, None)[0][:, 0])


@given(scenarios(most_loss=0.9))
def test_a_memoryless_trace_fits_back_to_its_channel(scenario):
    fitted = Scenario(channel=record(scenario.channel)).fitted()
    assert fitted.erasure == pytest.approx(scenario.erasure, abs=0.004)
    assert fitted.joint_erasure == pytest.approx(scenario.joint_erasure, abs=0.004)


@given(st.floats(0.05, 1), st.floats(0.05, 1), st.floats(0, 0.3), st.floats(0.5, 1))
def test_gilbert_elliott_matches_its_closed_forms(to_bad, to_good, good, bad):
    channel = GilbertElliott(to_bad, (to_good, 0.3), good, bad)
    trace = record(channel)
    assert channel.erasure[0] == pytest.approx((to_good * good + to_bad * bad) / (to_bad + to_good))
    assert trace.erasure == pytest.approx(channel.erasure, abs=0.012)
    assert trace.joint_erasure == pytest.approx(channel.joint_erasure, abs=0.012)
    assert trace.burst_length == pytest.approx(channel.burst_length, rel=0.04)


def test_bursts_by_their_length_and_drawn_in_pieces():
    channel = GilbertElliott.from_bursts((0.2, 0.5), 10)
    assert channel.erasure + channel.burst_length == pytest.approx((0.2, 0.5, 10, 10))
    rng, memory, pieces = np.random.default_rng(0), None, []
    for _ in range(100):
        heard, memory = channel.draw(rng, 7, 1, memory)
        pieces.append(heard[:, 0])
    assert (np.concatenate(pieces) == record(channel, 700).heard).all()
    with pytest.raises(ValueError, match="burst_length must be from 4"):
        GilbertElliott.from_bursts((0.8, 0.5), 2)


@pytest.mark.long
def test_feedback_beats_plain_max_weight_on_long_bursts():
    scenario = Scenario(channel=GilbertElliott.from_bursts((0.3, 0.3), 20))
    agents = MaxWeight(scenario), FeedbackMaxWeight(scenario)
    plain, aware = (evaluate(agent, scenario, tol=1e-2, slots=200_000) for agent in agents)
    assert plain.method == "exact" and "feedback from many slots" in aware.note
    assert aware.age + aware.error < plain.age - plain.error


def test_a_traces_figures_by_hand():
    trace = Trace([(0, 1), (0, 1), (1, 1), (0, 0), (1, 1)])
    assert trace.erasure == pytest.approx((0.6, 0.2)) and trace.joint_erasure == pytest.approx(0.2)
    assert (trace.burst_length, trace.longest_burst) == ((1.5, 1), (2, 1))
    assert [len(part) for part in trace.split(0.6)] == [3, 2]
    with pytest.raises(ValueError, match="Receiver 'b' hears none"):
        Trace([(1, 0)], ["a", "b"])
    with pytest.raises(ValueError, match="from 1 to 5"):
        simulate(OldestFirst("paper"), Scenario(channel=trace), slots=6)


class TakingTurns(Channel):
    erasure = (0.5, 0.5)
    joint_erasure = 0.0

    def draw(self, rng, slots, lanes, memory):
        now = (memory or 0) + np.arange(slots)
        heard = now[:, None, None] % 2 == np.arange(2)
        return np.broadcast_to(heard, (slots, lanes, 2)), now[-1] + 1


@needs_torch
@pytest.mark.long
def test_a_users_own_channel_serves_everywhere():
    from aoi_gym.train import load_agent, train_agent

    scenario = Scenario(channel=TakingTurns())
    assert simulate(OldestFirst(scenario), scenario).age == pytest.approx(0.75, abs=1e-3)
    envs = gym.make_vec(ENV, 2, channel=TakingTurns())
    envs.reset()
    assert envs.step([0, 1])[0].tolist() == [[1, 2, 0, 0], [2, 2, 0, 1]]
    train_agent("ppo", scenario, steps=500).save("agent")
    assert load_agent("agent").scenario == scenario.fitted()


def test_a_channel_of_the_wrong_shape_is_told_so():
    class Flat(TakingTurns):
        def draw(self, rng, slots, lanes, memory):
            return np.ones((slots, 2)), None

    env = gym.make(ENV, channel=Flat())
    env.reset()
    with pytest.raises(ValueError, match=r"Flat.draw must return.*\(slots, lanes, users\)"):
        env.step(0)


@pytest.mark.long
@needs_real_trace
@pytest.mark.parametrize(
    ("second", "max_weight", "oldest_first", "predicted"),
    [("02070479", 1.511690, 1.514350, 1.489), ("93ddec05", 3.763729, 3.767461, 1.400)],
)
def test_the_real_traces_replayed_ages(cli, second, max_weight, oldest_first, predicted):
    line = f"compare --json --weights 0.3 0.7 --receivers 100210b9 {second}"
    rows = cli(f"{line} --agents max-weight oldest-first --trace", REAL_TRACE).json()["results"]
    assert [row["age"] for row in rows] == pytest.approx([max_weight, oldest_first], abs=1e-6)
    assert rows[0]["memoryless_age"] == pytest.approx(predicted, abs=6e-4)
    assert rows[0]["gap_percent"] is None
