import numpy as np
import reference
from reference import BUDGET_W
from scenarios import scenario

from simtorch import solve


def test_gda_takes_the_steps_of_algorithm_two():
    stack, channels = scenario(2, 9, 2, 1)
    found = solve(stack, channels, "equal_gda", bits=None, rounds=1, steps=6)

    def gammas(phases):
        return reference.sinr(
            channels[0].numpy() @ reference.beamformer(phases, 2), [BUDGET_W / 2] * 2
        )

    phases, weights, mu, epsilon = np.zeros((2, 9)), np.array([0.5, 0.5]), 1.0, 1.0
    for _ in range(6):
        moved = weights - epsilon * gammas(phases)
        first = np.clip((moved[0] - moved[1] + 1) / 2, 0, 1)
        weights = np.array([first, 1 - first])
        nudges = 1e-6 * np.eye(18).reshape(18, 2, 9)
        slope = (
            np.array([weights @ (gammas(phases + d) - gammas(phases - d)) for d in nudges]).reshape(
                2, 9
            )
            / 2e-6
        )
        while (
            weights @ (gammas(phases + mu * slope) - gammas(phases)) < 0.3 * mu * (slope**2).sum()
        ):
            mu *= 0.8
        phases, epsilon = phases + mu * slope, 10 * mu
    np.testing.assert_allclose(np.exp(1j * found.phases[0].numpy()), np.exp(1j * phases), atol=1e-4)
    np.testing.assert_allclose(found.history["lambda"][0, -1], weights, atol=1e-4)
