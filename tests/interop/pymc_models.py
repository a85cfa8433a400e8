"""Samples the test models with PyMC, and saves the results in the folder given."""

import sys

import numpy as np
import pymc as pm
import pytest

import jaxscout
from tests.helpers import SEED
from tests.interop.test_models import CLUSTERS, EFFECTS, ERRORS

with pm.Model() as schools:
    theta = pm.Deterministic(
        "theta", pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    )
    pm.Normal("effects", theta, ERRORS, observed=EFFECTS)
jaxscout.sample_pymc(SEED, schools).save(f"{sys.argv[1]}/schools")

with pm.Model():
    pm.NormalMixture(
        "points", pm.Dirichlet("weights", np.ones(2)), pm.Normal("means", 0, 5, shape=2), 1, observed=CLUSTERS
    )
    jaxscout.sample_pymc(SEED, num_draws=600).save(f"{sys.argv[1]}/mixture")

with pm.Model(), pytest.raises(ValueError, match=r"\['coin'\] are discrete"):
    pm.Bernoulli("coin", 0.5)
    jaxscout.sample_pymc(SEED)
