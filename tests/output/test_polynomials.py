"""The sets of terms from which a formula of the export is chosen."""

import pytest

from jetcal.exports.correctionlib_json.polynomials import _patterns


@pytest.mark.parametrize("sides", [1, 2, 3])
def test_they_run_from_a_constant_to_every_term(sides):
    """Without the last, a box that needs all its terms would be written with too few."""
    sizes = _patterns(sides).sum(axis=1).tolist()
    assert sizes == sorted(sizes)
    assert (sizes[0], sizes[-1]) == (1, 4**sides)
