"""Settings of the learnt reparameterisation."""

import math

from jaxscout._plan.charting import VISIBLE_SAVING

# In misfit, which is about half the log of a cost.
VISIBLE_GAIN = -math.log(1 - VISIBLE_SAVING) / 2
# The draws that a map is judged on. Fewer of them are probed at a time.
NUM_PROBED = 256
# In conditional widths: short enough for a derivative, and long enough to stand above float32's rounding.
PROBE_STEP = 0.25
# In standard errors.
SIGNIFICANT = 3.0
# Up to here the hubs are *few*. Their marginal is then climbed and fitted whole, and they are sought only
# once.
FEW_HUBS = 8
# The most hubs that a block follows, and the most coordinates in a block together with its parents.
MOST_HUBS, LARGEST_FRONT = 32, 256
# In evaluations: an attempt that finds a few hubs.
USUAL_COST = 16 * NUM_PROBED
# In evaluations. Beyond this, the map leaves out the couplings among the latent variables.
LARGEST_MAP_COST = 2**16
# The draws must be expected to cost this many times what an attempt does.
MAP_PAYBACK = 4
