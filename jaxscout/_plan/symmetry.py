"""Settings of the search for symmetries, and of their use."""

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
