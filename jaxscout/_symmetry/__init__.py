"""Groups of permutations and sign changes that leave a density unchanged, or nearly so."""
