"""Settings of the learnt reparameterisation."""

import math

from jaxscout._plan.charting import VISIBLE_SAVING

# In stiffness. A scale diffuses, so the cost of crossing its range grows with the square of that.
VISIBLE_GAIN = -math.log(1 - VISIBLE_SAVING) / 2
# Draws at which the curvature is probed. Its dependence on one of many scales then shows clearly.
NUM_PROBED = 256
# In conditional widths: short enough for a derivative, and long enough to stand above float32's rounding.
PROBE_STEP = 0.25
# In standard errors: for one of a few candidates, and for the best of thousands.
SIGNIFICANT, OUTSTANDING = 3.0, 6.0
# So many scales are tried one at a time, which is exact but dear.
MAX_TRIED_SCALES = 8
# The rise in log precision at which local scales are sought again. A prior then matches data that were
# seven times as narrow.
PRIOR_TAKEOVER = 4.0
# The most scales, and the most centres, that one coordinate follows.
MAX_SCALES, MAX_CENTRES = 3, 8
# The layers of each slow every evaluation.
MAX_FAMILIES = 6
# The variance that a parent gives its children's log precisions or standardised means, summed over them.
# With less, it hardly slows a sampler.
LEAST_INFLUENCE = 0.5
# The squared partial correlations of a coordinate with its siblings, summed, above which it is coupled.
LEAST_COUPLING = 0.15
# A dense rotation costs the square of this for each evaluation. A longer series gets the cosine transform.
MAX_ROTATED = 512
# In evaluations: an attempt that finds two layers.
USUAL_COST = 16 * NUM_PROBED
# How far successive fits move a scale either way, and then along its tail, in units of about its spread. The
# last ends where an exponential tail has a thousandth of the mass left.
NEAR_SHIFTS, FAR_SHIFT = (1.5, 3.0), 12.0
