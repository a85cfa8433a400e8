"""The atlas, a Student-t mixture, and the product of small mixtures: their densities, draws and fits."""
