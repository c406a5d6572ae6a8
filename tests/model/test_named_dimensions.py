"""Parameters with named dimensions are read in the order that their variable has them."""

import numpy as np
import pymc as pm
import pytest

from pymc_mala._compat.distributions import distribution_of
from pymc_mala._discrete.support import Support

pytestmark = pytest.mark.filterwarnings("ignore:.*experimental")


def test_categories_on_the_first_axis():
    import pymc.dims as pmd

    with pm.Model(coords={"k": range(4), "o": range(2)}):
        p = pmd.as_xtensor(np.full((4, 2), 0.25), dims=("k", "o"))
        support = Support(pmd.Categorical("z", p=p, core_dims="k"), list)
    assert support.bounds((2,)).tolist() == [[0, 0], [3, 3]]


def test_a_covariance_for_each_of_the_first_batch_dimension():
    import pymc.dims as pmd

    with pm.Model(coords=dict.fromkeys("ghab", range(2))):
        mu = pmd.as_xtensor(np.zeros((2, 2, 2)), dims=tuple("gha"))
        cov = pmd.as_xtensor(np.array([np.eye(2), 100 * np.eye(2)]), dims=tuple("gab"))
        x = pmd.MvNormal("x", mu, cov=cov, core_dims=("a", "b"))
    assert x.type.dims == tuple("gha")
    assert distribution_of(x)[1][1].type.shape == (2, 1, 2, 2)
