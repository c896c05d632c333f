import itertools
import math
import tracemalloc

import numpy as np
import pytest
from helpers import rollout, scenarios
from hypothesis import given

from aoi_gym import Scenario, evaluate, simulate
from aoi_gym.agents import (
    FeedbackMaxWeight,
    MaxWeight,
    OldestFirst,
    Randomized,
    ValueIteration,
    Whittle,
)
from aoi_gym.channels import GilbertElliott, Trace


def user_2_from(age):
    return lambda observations: (observations[:, 1] >= age).astype(int)


@given(scenarios())
def test_exact_and_simulated_scores_agree(scenario):
    agent = MaxWeight(scenario)
    exact, simulated = evaluate(agent, scenario), simulate(agent, scenario)
    assert (exact.method, simulated.method) == ("exact", "simulated")
    assert abs(exact.age - simulated.age) <= 2 * simulated.error + 1e-5
    assert exact.xor_share == pytest.approx(simulated.xor_share, abs=0.003)


@pytest.mark.parametrize("agent", [ValueIteration("paper"), Randomized("paper", (0.3, 0.5, 0.2))])
def test_each_users_figures_agree(agent):
    scores = evaluate(agent, "paper"), simulate(agent, "paper", slots=4 * 10**6)
    for exact, simulated in zip(*(score.users for score in scores), strict=True):
        for figure in ("mean_age", "peak_age", "delivery_rate"):
            assert getattr(exact, figure) == pytest.approx(getattr(simulated, figure), rel=0.01)
        assert exact.chance_above(5) == pytest.approx(simulated.chance_above(5), abs=0.003)
        law = exact.age_distribution
        assert (law.sum(), law @ np.arange(len(law))) == pytest.approx((1, exact.mean_age))


def test_a_users_figures_by_hand():
    user = evaluate(OldestFirst("lossless"), "lossless").users[0]
    figures = user.mean_age, user.peak_age, user.delivery_rate, user.chance_above(1)
    assert figures == pytest.approx((1.5, 2, 0.5, 0.5))


@pytest.mark.parametrize("kind", [MaxWeight, ValueIteration, Whittle, OldestFirst])
def test_simulate_meets_the_erasures_of_the_env_with_that_seed(kind):
    agent = kind("paper")
    costs = rollout(agent, 20_001, seed=3, scenario="paper")
    score = simulate(agent, "paper", slots=20_001, seed=3)
    assert score.age == pytest.approx(costs.mean(), rel=1e-9)
    assert abs(costs.mean() - evaluate(agent, "paper").age) < 2 * score.error


def test_so_it_does_with_bursts_and_feedback():
    scenario = Scenario(channel=GilbertElliott.from_bursts((0.3, 0.4), 20))
    agent = FeedbackMaxWeight(scenario)
    costs = rollout(agent, 10_000, scenario=scenario, feedback=32)
    assert simulate(agent, scenario, slots=10_000).age == pytest.approx(costs.mean(), rel=1e-9)


def test_a_replay_is_exactly_the_env_loop_even_when_stretches_never_meet():
    heard = np.ones((9001, 2), bool)
    heard[100:400, 1] = False
    scenario = Scenario(weights=(0.3, 0.7), channel=Trace(heard))
    agent = MaxWeight(scenario)
    costs = rollout(agent, len(heard), scenario=scenario)
    assert evaluate(agent, scenario).age == pytest.approx(costs.mean(), rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("agent", "scenario"),
    [(MaxWeight("lossy"), "lossy"), (Randomized("paper"), "paper"), (user_2_from(9), "paper")],
)
def test_the_interval_covers_95_in_100(agent, scenario):
    truth = evaluate(agent, scenario).age
    scores = [simulate(agent, scenario, slots=30_000, seed=seed) for seed in range(150)]
    assert np.mean([abs(score.age - truth) <= score.error for score in scores]) >= 0.88
    spread = np.std([score.age for score in scores])
    assert np.mean([score.error for score in scores]) == pytest.approx(2 * spread, rel=0.25)


@pytest.mark.parametrize(
    ("agent", "scenario"), [(user_2_from(200), "paper"), (MaxWeight("lossless"), "lossless")]
)
def test_a_periodic_policy_is_not_biased_by_running_side_by_side(agent, scenario):
    score = simulate(agent, scenario)
    assert abs(score.age - evaluate(agent, scenario).age) <= 2 * score.error + 1e-9


def test_common_erasures_make_differences_sharp():
    scores = [simulate(kind("paper"), "paper", seed=5) for kind in (MaxWeight, ValueIteration)]
    difference, error = scores[0].minus(scores[1])
    assert abs(difference - (1.457325 - 1.445618)) < 2 * error
    assert error < math.hypot(*(score.error for score in scores)) / 2


def test_one_seed_gives_one_result_even_for_a_randomized_agent():
    agent = Randomized("paper")
    assert simulate(agent, "paper") == simulate(agent, "paper") != simulate(agent, "paper", seed=1)


@pytest.mark.long
def test_memory_does_not_grow_with_the_slots():
    def peak(slots):
        tracemalloc.start()
        simulate(agent, "paper", slots=slots)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    agent = MaxWeight("paper")
    simulate(agent, "paper")
    assert peak(40_000_000) < 1.2 * peak(5_000_000)


@pytest.mark.parametrize("score", [evaluate, simulate])
@pytest.mark.parametrize(
    "agent",
    [
        lambda o: np.zeros(len(o), int),
        lambda o: np.full(len(o), 2),
        lambda o: np.select([o[:, 0] > o[:, 1] + 9, o[:, 1] > o[:, 0] + 9], [0, 1], 2),
        lambda o: (o[:, 1] > o[:, 0]) & (o[:, 1] < 12),
        Randomized("paper", (0.5, 0, 0.5)),
    ],
)
@pytest.mark.long
def test_starvation_is_unbounded(score, agent):
    result = score(agent, "paper")
    assert result.unbounded and result.age == result.users[1].mean_age == math.inf
    assert "user 2" in result.note


@pytest.mark.parametrize("score", [evaluate, simulate])
def test_starving_a_user_with_no_weight_is_fine(score):
    result = score(user_2_from(math.inf), Scenario(weights=(1, 0)))
    assert result.age == pytest.approx(1, abs=2 * result.error)
    assert result.users[1].mean_age == math.inf


@pytest.mark.long
def test_long_waits_are_not_starvation_and_rare_traps_are_mentioned():
    patient = evaluate(user_2_from(5000), "paper")
    assert patient.method == "simulated" and patient.age == pytest.approx(0.35 * 2500, rel=0.03)
    rare = evaluate(lambda o: (o[:, 1] > o[:, 0]) & (o[:, 1] < 80), "paper")
    assert rare.age == pytest.approx(1.5) and "gives up on user 2" in rare.note


def test_a_long_outage_is_not_blamed_on_the_agent():
    def lost_at_huge_ages(o):
        return (o[:, 1] > o[:, 0]) & (o[:, 1] < 10**5)

    scenario = Scenario(channel=GilbertElliott.from_bursts((0.3, 0.3), 300))
    score = simulate(lost_at_huge_ages, scenario, slots=20_000)
    assert score.age == pytest.approx(simulate(OldestFirst(scenario), scenario, slots=20_000).age)


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        turn = np.zeros(len(observation), int) if state is None else 1 - state
        return turn, turn


def random_and_remembering_agents():
    rng, turns = np.random.default_rng(0), itertools.cycle([0, 1])
    yield lambda o: rng.integers(2, size=len(o)), 2.0
    yield lambda o: np.where(rng.random(len(o)) < 0.002, 0, o[:, 1] > o[:, 0]), 1.5
    yield lambda o: [next(turns) for _ in o], 1.75  # round robin: a mean age of 3.5
    yield Recurrent(), 1.75


@pytest.mark.parametrize(("agent", "age"), list(random_and_remembering_agents()))
def test_random_or_remembering_agents_are_simulated_and_say_so(agent, age):
    score = evaluate(agent, "independent", slots=20_000)
    assert score.method == "simulated" and "random or keeps memory" in score.note
    assert abs(score.age - age) < 2 * score.error


def test_a_subclass_of_a_baseline_is_asked_through_its_own_predict():
    class Stubborn(MaxWeight):
        def predict(self, observation, **_):
            return np.zeros(len(observation), int), None

    assert evaluate(Stubborn("paper"), "paper").unbounded


@pytest.mark.parametrize(
    ("agent", "error", "message"),
    [
        (lambda o: np.full(len(o), 3), ValueError, "0 .fresh to user 1"),
        (lambda o: [0, 1], ValueError, r"observation \[1, 1, 0, 0\].*returned \[0, 1\]"),
        (MaxWeight, TypeError, r"MaxWeight\(scenario\)"),
        (MaxWeight(Scenario([0.5] * 3)), ValueError, "for 3 users"),
    ],
)
def test_a_faulty_agent_is_told_why(agent, error, message):
    with pytest.raises(error, match=message):
        evaluate(agent, "paper")
