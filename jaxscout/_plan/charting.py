"""Settings of the atlas's moves, and of the rounds that fit it."""

# Steps in a round of warm-up, and in a block of draws. The first few still belong to the last atlas.
BLOCK, SKIPPED_STEPS = 32, 4

# The mean acceptance that the step size is tuned to: of a trajectory's energy, and of a random walk.
TARGET_ENERGY_RATE, TARGET_WALK_RATE = 0.8, 0.3
# In a metric's own widths. Beyond 2 a Gaussian's leapfrog is unstable, and steps average half of this.
STEP_SIZE_RANGE = (1e-4, 4.0)
# The step size stays above the jumps' acceptance, up to this. A step that is too long for its place shrinks.
TRUSTED_STEP_SIZE = 0.2
# This many accepted or rejected moves measure a rate well enough to act on it in full.
ENOUGH_MOVES = 512
# A rise in energy that only an unstable trajectory gives.
UNSTABLE_ENERGY = 10.0
# A leapfrog step that changes the energy by more is too long. A tuned one's changes it by 1 at most, or so.
STEP_ENERGY_TOLERANCE = 4.0
# The range of the factor by which such a step shrinks. Each move draws its own, to suit any depth of neck.
SHRINKAGES = (2.0, 16.0)
# In rejections. Instability shows a stiff region, which too long a step would seldom enter or leave. With a
# target acceptance of 0.8, this holds it under 0.2 / (1 + 8), about one move in fifty.
INSTABILITY_PENALTY = 8
# Room for one try that fails, one shorter step, and its check.
LEAST_LEAPFROG_STEPS = 3
# What one round may multiply a trajectory's length by. Too long a one costs in proportion, but too short a
# one by the square.
LENGTH_CHANGES = (0.8, 3.0)
# Accepted Hamiltonian moves that are worth one accepted jump.
LOCAL_MOVES_PER_JUMP = 4
# No trajectory costs more than this many accepted jumps. On steps and plateaus it would grow for ever.
JUMPS_PER_TRAJECTORY = 24
# Jumps are repeated until a step leaves no more than this share of the chains where they were.
UNMOVED_SHARE = 0.2
# A chain that sticks in a thin tail waits this many steps at most for a local move to free it.
MAX_LOCAL_EVERY = 12

# An atlas is good once jumps are accepted this often, and the mean of p / q under p is at most this.
ENOUGH_JUMP_RATE, MAX_STICKINESS = 0.75, 1.5
# Below this acceptance, jumps matter less than local moves do, and charts serve as metrics.
FEW_JUMPS = 0.04
# Where charts are dear, a growth must multiply the jumps' acceptance by this.
WORTHWHILE_GAIN = 1.15
# In log p / q above its typical value: where a draw is an outlier, and where a chain would stick for a
# hundred jumps.
OUTLYING_EXCESS, STUCK_EXCESS = 1.5, 4.5
# Some draw is always the furthest out, so patching the tails needs an end: charts in a round, and rounds.
MAX_PATCHES, PATCHING_ROUNDS = 4, 8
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
# In standard errors, squared: far enough out that hundreds of coordinates raise no false alarm of drift.
DRIFT_SQUARED = 20
# Warm-up begins again if the draws' correlation time is this many times what it foretold. That happens only
# within this share of a cap.
SURPRISE, THAWING_SHARE = 3, 0.4
# Evaluations for each effective draw, with as good an atlas as can be hoped for.
LEAST_COST = 2

# Coordinates with a larger rank correlation share a block, up to this size. Each has so many components at
# most.
LEAST_LINK, LARGEST_BLOCK, MOST_COMPONENTS = 0.35, 6, 32
# With more regions than this, they are taken for the combinations of a few blocks' modes.
MOST_REGIONS = 32
# In evaluations for an effective draw: an atlas of several modes that is dearer than this tries block jumps.
FACTORING_COST = 100


def pick_power(dim: int, is_low_rank: bool) -> float:
    """Tempers a local move's choice of chart. Responsibilities sharpen with dimension, and would trap it."""
    # Low-rank charts are one to a mode, and another mode's metric would not do.
    return min(1.0, 3 / dim ** (0.5 if is_low_rank else 1))
