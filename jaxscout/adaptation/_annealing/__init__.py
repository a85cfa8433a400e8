"""Where the search gets a second opinion, from a population that is annealed with no use of the peaks."""
