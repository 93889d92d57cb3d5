"""The moments from which the Gaussian core is fitted, against numerical integrals."""

import numba
import numpy as np
import pytest
from scipy import integrate, stats

from jetcal.kernels.core_fit import _model_moments, _part_of_bin

# Only compiled code can call these helpers.
part_of_bin = numba.njit(lambda *arguments: _part_of_bin(*arguments))
model_moments = numba.njit(lambda low, high: _model_moments(low, high))


@pytest.mark.parametrize("part", [0.3, 1.0])
def test_a_straight_density_has_its_exact_moments_in_part_of_a_bin(part):
    edges = np.linspace(1, 3, 5)
    weights = np.pad(np.diff(edges**2 / 2), 1)  # The density is y itself.
    origin = 1.2
    wanted = [
        integrate.quad(lambda y, n=n: y * (y - origin) ** n, 1.5, 1.5 + 0.5 * part)[0]
        for n in range(3)
    ]
    assert part_of_bin(edges, weights, 2, part, origin) == pytest.approx(wanted)


@pytest.mark.parametrize("window", [(-1.5, 1.5), (-0.4, 2.0)])
def test_the_model_has_the_moments_of_a_cut_gaussian(window):
    m1, m2, m3, m4 = (stats.truncnorm(*window).moment(n) for n in range(1, 5))
    wanted = m1, m2, m2 - m1**2, m3 - m1 * m2, m4 - m2**2
    assert model_moments(*window) == pytest.approx(wanted)
