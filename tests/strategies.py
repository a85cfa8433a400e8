"""Hypothesis strategies, and the settings under which they run."""

import numpy as np
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tests.helpers import SEED


def seeded(max_examples=60):
    return lambda test: seed(SEED)(settings(deadline=None, database=None, max_examples=max_examples)(test))


leaves = arrays.arrays(
    st.sampled_from([np.float32, np.float64]),
    arrays.array_shapes(min_dims=0, max_side=3),
    elements=st.floats(-8, 8, width=32),
)
positions = st.recursive(
    leaves,
    lambda children: (
        st.lists(children, min_size=1, max_size=3)
        | st.tuples(children, children)
        | st.dictionaries(st.text("ab.", min_size=1, max_size=3), children, min_size=1, max_size=3)
    ),
    max_leaves=6,
)
