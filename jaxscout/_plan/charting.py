"""Settings of the atlas's moves, and of the rounds that fit it."""

# The steps in a block of draws, and the most in a round of warm-up.
BLOCK = 32

# The mean acceptance that the step size is tuned to: of a trajectory's energy, and of a random walk.
TARGET_ENERGY_RATE, TARGET_WALK_RATE = 0.8, 0.3
# In a metric's own widths. Beyond 2 a Gaussian's leapfrog is unstable, and steps average half of this.
STEP_SIZE_RANGE = (1e-4, 4.0)
# The step size stays above the jumps' acceptance, up to this. A step that is too long for its place shrinks.
TRUSTED_STEP_SIZE = 0.2
# This many accepted or rejected moves measure a rate well enough to act on it in full.
ENOUGH_MOVES = 512
# Room for one try that fails, one shorter step, and its check.
LEAST_LEAPFROG_STEPS = 3
# An atlas is good once jumps are accepted this often, and the mean of p / q under p is at most this.
ENOUGH_JUMP_RATE, MAX_STICKINESS = 0.75, 1.5
# Below this acceptance, jumps matter less than local moves do, and charts serve as metrics.
FEW_JUMPS = 0.04
# In log p / q above its typical value, where a chain would stick for a hundred jumps.
STUCK_EXCESS = 4.5
# Below this many, a further chart costs a step little.
FEW_CHARTS = 64
# Of the weight, spread evenly, so that every chart stays within reach of a jump.
FLOOR_SHARE = 0.04
# Of expectation-maximisation, or of any alternating fit, in a round. The next round goes on from there.
FIT_ITERATIONS = 3
# The present chart counts as this many draws in a fit, and one with fewer new draws stays as it is.
PRIOR_DRAWS = 8
# In typical lengths. A longer score or draw is shortened, or one chain in a neck would set a metric.
LONGEST_SCORE = 3.0

# One round that changes little, or gains nothing, may be luck.
CONFIRMING_ROUNDS = 2
# In mean log density: a gain that no jump would notice.
NEGLIGIBLE_GAIN = 0.02
# The share of an effective draw's cost that a round must save, to show above the noise of its measurement.
VISIBLE_SAVING = 0.3
# A round of so few chains can miss a place that holds a few percent of the mass.
FEW_CHAINS = 32
# Warm-up begins again if the draws' correlation time is this many times what it foretold. That happens only
# within this share of a cap.
SURPRISE, THAWING_SHARE = 3, 0.4
# Evaluations for each effective draw, with as good an atlas as can be hoped for, and with a poor one.
LEAST_COST, POOR_COST = 2, 20

# Coordinates with a larger rank correlation share a block, up to this size. Each has so many components at
# most.
LEAST_LINK, LARGEST_BLOCK, MOST_COMPONENTS = 0.35, 6, 32
# With more regions than this, they are taken for the combinations of a few blocks' modes.
MOST_REGIONS = 32
