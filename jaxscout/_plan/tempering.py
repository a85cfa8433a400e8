"""Settings of sequential Monte Carlo and of the ladder."""

# With no prior, the reference's scale in the user's units or the target's widths, whichever is wider.
OPEN_SCALE = 10.0
# A unit of more widths than this was not chosen to suit the target.
LARGEST_UNIT = 1e5
# The reference is narrowed until this share of it lies in the support.
LEAST_INSIDE = 0.2

# Independent populations, whose spread gives an honest error.
NUM_ISLANDS = 8
# In a metric that fits, about a quarter of an orbit.
SMC_LEAPFROG_STEPS = 3
# A tempered Hamiltonian move is best near this mean acceptance, when each particle takes a share of the step.
TEMPERED_TARGET_RATE = 0.7
# The shares of differential-evolution moves along one coordinate, and along all. The rest move a subset.
ONE_COORDINATE_SHARE, ALL_COORDINATES_SHARE = 0.35, 0.45
# The shortest step of a subset, against the best step for one Gaussian mode.
SHORTEST_DIFFERENCE = 0.03

# With no gradient, the share of the last temperature's charts in a proposal, in case a fit has lost a mode.
DEFENSIVE_SHARE = 0.2
# The effective draws that an evaluation buys in a random walk, times the dimension.
WALK_YIELD = 0.25
# Importance draws that each buy fewer effective ones call for more charts.
POOR_GAIN = 0.15
# The most particles that charts are fitted to.
MAX_FITTED = 2**13

# Missing this share of the mass moves a 5% quantile's indicator by a fiftieth of its standard deviation.
MAX_MISSING = 0.004
# Two log evidences differ once they are this many standard errors apart, which a few islands estimate
# loosely.
GAP_ERRORS = 4.0
# In log evidence. With a larger error, annealing could not have noticed that most of the mass was missing.
LARGEST_ANNEALING_ERROR = 1.0
# With fewer, the metric that the particles give each other is mostly noise.
PARTICLES_PER_DIMENSION = 4
# Lone scouts in a wave of a thousand. A smooth target leaves a few at most, and a rugged one dozens.
RUGGED_LONE_SCOUTS = 8

# Rungs for each stage of annealing, which leaves about 60% of swaps accepted.
RUNGS_PER_STAGE = 0.8
# In a rung's own widths. Steps average half the step size, so this is a sixth of a Gaussian's orbit.
RUNG_TRAJECTORY = 2.0
# Fewer ladders would leave the evidence without an error, and save little.
LEAST_LADDERS = 16
# Bounds the time that a default run with a ladder takes.
MAX_STEPS_PER_DRAW = 8
