"""The Gymnasium environment."""

import pytest
from pytest import approx

from voltfed_runner import run

gymnasium = pytest.importorskip("gymnasium")

from gymnasium.utils.env_checker import check_env  # noqa: E402

NAME = "voltfed_runner.simulating.environment:voltfed/Feeder-v0"
DAY = {"time.step": "4h", "meters.noise_pu": 1e-3}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("scenario", "overrides"),
    [("ieee13", {}), ("ieee13", {"feeder.controls": "optimal"}), ("street", DAY)],
    ids=str,
)
def test_gymnasiums_own_check(scenario, overrides):
    overrides = overrides | {"regions.count": 0}
    check_env(gymnasium.make(NAME, scenario=scenario, overrides=overrides).unwrapped)


@pytest.mark.parametrize("overrides", [{}, {"feeder.controls": "optimal"}], ids=str)
def test_the_optimal_action_earns_the_optimal_reward_and_others_less(overrides):
    env = gymnasium.make(NAME, scenario="ieee13", overrides=overrides, rounds=2)
    _, info = env.reset(seed=0)
    _, reward, _, is_cut_off, after = env.step(info["optimal_action"])
    assert after["cost"] == approx(run("ieee13", overrides=overrides).cost, rel=1e-3, abs=0.1)
    assert (reward, is_cut_off) == (approx(after["optimal_reward"], abs=2e-3), False)
    _, worse, _, is_cut_off, _ = env.step(0 * info["optimal_action"])
    assert (worse < reward - 0.01, is_cut_off) == (True, True)
