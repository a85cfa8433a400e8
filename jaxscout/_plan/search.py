"""Settings of the search for modes and for symmetries."""

# How far from the start the first scouts go: in the user's units, and in the target's widths.
SEARCH_RADIUS = 300.0
# A start that is more of its own widths than this from any peak is climbed from before it is fitted.
CLIFF_WIDTHS = 100.0
# The ratio of the widest spread of scouts to the narrowest, around the start and around a peak.
SPREADS_AROUND_START, SPREADS_AROUND_PEAK = 1000.0, 50.0
# The share of a wave that starts from a prior. The rest look for mass that the prior does not expect.
SHARE_FROM_PRIOR = 0.75
# Draws of a prior that are kept, to fit the reference to and to start from.
NUM_PRIOR_DRAWS = 2048
# A start may be the best of this many places. A try costs one evaluation, and a climb dozens.
TRIES_PER_START = 32
# With more peaks than this each try is dear, and the search is a job for annealing.
FEW_PEAKS = 24

# In log mass, beside the heaviest peak. The first is generous, as a fit may understate a mass.
KEPT_LOG_MASS, NOTABLE_LOG_MASS = -15.0, -6.0
# Converged scouts on one peak agree in height this closely.
SAME_HEIGHT = 0.003
# In a chart's own widths, squared: on its top, and clear of it.
TOP_SQUARED, CLEAR_SQUARED = 4, 9
# In log density or log mass: a difference that no skew or rough fit explains, such as a spike or a valley.
CLEAR_DIFFERENCE = 3.0
# Fits in a row from scouts that had not converged, before the rest of those are given up.
PATIENCE_ON_SLOPES = 2
# A wave that is expected to find fewer modes than this is not sent.
LEAST_DISCOVERIES = 0.1
# Bounds the time spent on a target with endless modes.
MAX_WAVES = 12
# Before any are seen, the odds that a peak which only one scout reaches is notable: one in this many.
LONE_PEAKS_PER_MODE = 32
# Scouts also stop on a model's far plateaus, each at a height of its own. Where the top is reached this many
# times as often as that, the landscape is one funnel, and such stops are no sign of a rugged one.
SUCCESSES_PER_LOW_PEAK = 5
# A mode that under this share of the scouts find lies somewhere special, as under a wider one.
RARE_SHARE = 0.05
# The share of a survey's evaluations that are fresh tries at new places.
USEFUL_EVALUATIONS = 0.1

# The hubs that a search of their marginal can cover, and the modes among them that are charted.
MOST_SEARCHED_HUBS, MOST_MARGINAL_MODES = 12, 8
# The ends of climbs that are compared in pairs, and the pairs that may come to nothing in a wave.
MOST_COMPARED, MOST_FAILURES = 128, 3
# Two points may be copies if their sorted sizes are closer than this share of the distance between them.
LIKENESS = 0.1
# Matching takes memory in proportion to the square of the dimension.
MOST_MATCHED = 2048
# Of a chart's draws, which are lost unless they are aligned with it. Four components may overlap wholly.
LEAST_INSIDE = 1 / 32
# Up to so many copies of a mode are better served by a chart each: where they are alike, and where they
# differ.
FEW_COPIES, FEW_UNEVEN_COPIES = 16, 32
# Up to so many modes in all, each copy is listed.
MOST_LISTED = 128
# Of a peak's draws. If more than this are another's, or a copy's, the two are one mode.
LEAST_SHARED = 0.1
