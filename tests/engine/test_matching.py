"""The phase that is fitted to a solution near a cycle."""

import numpy as np

from delaycc.engine.periodic.fourier import from_harmonics
from delaycc.engine.periodic.matching import Matcher
from delaycc.engine.periodic.mesh import Mesh


def test_a_phase_that_drifts_steadily_is_fitted_without_a_lag():
    circle = from_harmonics(np.array([[0, 0], [1, -1j]]), Mesh(np.linspace(0, 2 * np.pi, 5)))
    matcher, times, rate = Matcher(circle, np.ones(2)), np.linspace(0, 30, 11), 1.01
    values = circle(0.4 + rate * matcher.grid(times[-1]))
    np.testing.assert_allclose(matcher.phases(values, 0.4, times), 0.4 + rate * times, atol=1e-9)
