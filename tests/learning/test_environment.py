import numpy as np
import pytest
import torch
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers.vector import RecordEpisodeStatistics

from simtorch import InputError, SIMStack, Tracker, solve
from simtorch.channels import LineOfSight, Rayleigh, Rician
from simtorch.learning import BeamformingEnv, as_scheme

STACK = SIMStack(2, 9, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [Rayleigh(), Rician(region_m=[[0, 1], [0, 1], [5, 6]])])
def test_gymnasiums_checker_passes(model):
    check_env(BeamformingEnv(STACK, model, steps=5), skip_render_check=True)


@pytest.mark.parametrize("delay", [0, 1])
def test_the_reward_is_the_rate_that_solve_gives(delay):
    env = BeamformingEnv(STACK, Rayleigh(), steps=2, bits=2, power_dbm=0, delay=delay)
    phases = 6 * torch.rand(1, 2, 9)
    _, before = env.reset(seed=0)
    seen, reward, terminated, truncated, after = env.step(action := env.action_for(phases[0]))
    channels = (before, after)[delay]["channels"]
    expected = solve(STACK, channels, as_scheme(lambda _: phases), bits=2, power_dbm=0)
    assert reward == pytest.approx(expected.min_rate.item(), rel=1e-4)
    np.testing.assert_allclose(
        np.exp(1j * np.pi * seen[-18:]), np.exp(1j * expected.phases.flatten().numpy()), atol=1e-5
    )
    assert (terminated, truncated, env.step(action)[3]) == (False, False, True)
    with pytest.raises(ResetNeeded):
        env.step(action)


def test_the_tracker_is_a_baseline_on_many_copies():
    single = BeamformingEnv(STACK, Rayleigh(), steps=4)
    env, tracker = RecordEpisodeStatistics(single.vectorized(3)), Tracker(STACK, effort=0.05)
    (seen, info), total = env.reset(seed=0), 0
    first = info["channels"]
    for _ in range(4):
        step = tracker.step(info["channels"])
        seen, rewards, _, truncated, info = env.step(single.action_for(step.phases))
        np.testing.assert_allclose(rewards, step.min_rate, rtol=1e-3)
        total = total + rewards
    assert seen in env.observation_space
    assert truncated.all()
    np.testing.assert_allclose(info["episode"]["r"], total)
    _, rewards, _, truncated, info = env.step(env.action_space.sample())
    assert not rewards.any()
    assert not truncated.any()
    assert len({*first[:, 0, 0], *info["channels"][:, 0, 0]}) == 6


@pytest.mark.parametrize("action", [np.zeros(17), np.full(18, np.nan), np.zeros((2, 9))])
def test_a_bad_action_is_refused(action):
    env = BeamformingEnv(STACK, Rayleigh())
    env.reset()
    with pytest.raises(InputError, match=r"finite and real, of shape \[18\]"):
        env.step(action)


@pytest.mark.slow
def test_an_agent_of_stable_baselines_learns():
    from stable_baselines3 import PPO

    env = BeamformingEnv(SIMStack(1, 4, 1), LineOfSight(positions_m=[[6, 0, 6]]), steps=16)
    agent = PPO("MlpPolicy", env, n_steps=256, gamma=0, learning_rate=2e-3, seed=0)

    def rate():
        return env.step(agent.predict(env.reset(seed=1)[0], deterministic=True)[0])[1]

    before = rate()
    agent.learn(3000)
    assert rate() > before + 1
