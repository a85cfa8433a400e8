"""The default's warm-up as one small traced program, so that many posteriors can share it under `vmap`.

XLA takes about as long to compile each array that a loop keeps or a reduction makes, however small. So this
form has one place that evaluates the density in each stage, one kind of move, and no branch. It has no
prospecting, second opinion, ladder or reparameterisation.
"""
