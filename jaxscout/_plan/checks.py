"""Where a check fails, and how modes are told apart."""

# R-hat needs this many draws of each chain, and must be at most this.
MIN_DRAWS, MAX_RHAT = 40, 1.05
# What ArviZ and PyMC ask for (Vehtari and others, 2021): this R-hat, and so many effective draws a chain.
GOOD_RHAT, LEAST_ESS_PER_CHAIN = 1.01, 100
# The least effective sample that is trusted. A round trip of a ladder counts as one draw of a mode.
MIN_ESS = 400
# In log density or log evidence: a smaller difference changes no conclusion.
NEGLIGIBLE_DIFFERENCE = 0.05
# The share of the mass that is worth a warning, or a line in the printed result.
NOTABLE_SHARE = 0.01
# In log density: a value with more rounding error than this, and many times the peak's, is no value.
LARGEST_ROUNDING = 1.0
# A library's special functions may err by several times what correct rounding would.
ROUNDING_MARGIN = 16
# With no trace, a point is wild beyond so many scales of the prior's logistic, which hold 99.8% of it; or,
# with no prior, so many of the user's units from the start.
TAME_SCALES, TAME_UNITS = 7.0, 10.0
# Of an array's standard deviation: rounding by more than this changes what its entries say.
HARMLESS_ROUNDING = 1e-3
# A mode is as good as invisible when the share of the space that shows it is this far below one evaluation.
SURE_MISS = 50
# In log density below a mode's centre, or six standard deviations of a Gaussian: no run sees the mass beyond.
# Nearer than this, another mode could begin at the edge of a failing region and show no sign of it.
UNSEEN_DROP = 20.0
# Of a prior or a box. The more of it fails, the likelier a mode lies there.
MAX_FAILING_SHARE = 0.1
# A loop has stalled after this many times the iterations that it took at the start, and at least the second.
STALL_FACTOR, LEAST_ITERATIONS = 100, 10_000

# A call of a black box is slow if it takes this many times as long as at the highest point, and at least so
# long.
SLOW_FACTOR, LEAST_SLOW_SECONDS = 30, 0.02
# A lighter mode is not listed.
MIN_MODE_WEIGHT = 1e-4
# Of a peak's Laplace approximation, the share that its core holds.
CORE_SHARE = 0.999
# Two equal Gaussians share this much of their draws when the density between them falls by this factor.
LEAST_OVERLAP, VALLEY_FACTOR = 0.025, 5
# In log density. The means that measure a valley flatten it, so this is a fall by a factor of 2 or more.
LEAST_VALLEY = 0.4
# A group of charts with fewer draws than this cannot show a valley.
FEW_DRAWS = 20
# In a chart's widths. A light group that is further off is a mode of its own.
FAR_OFF = 12
# A chart with this share of its draws on each side of a valley belongs to neither.
STRADDLING_SHARE = 0.05
