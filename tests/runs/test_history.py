import numpy as np

from simtorch.runs.folder import mean_history


def test_curves_of_other_lengths_are_matched_by_the_share_done():
    short = {"step": np.array([0, 5, 10]), "rates": np.array([[0, 0], [1, 2], [2, 4.0]])}
    long = {"step": np.array([0, 40]), "rates": np.array([[4, 4], [6, 8.0]])}
    mean = mean_history([short, long], [3, 1])
    np.testing.assert_array_equal(mean["step"], short["step"])
    np.testing.assert_allclose(mean["rates"], [[1, 1], [2, 3], [3, 5]])
