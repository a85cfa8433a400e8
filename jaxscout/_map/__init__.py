"""A learnt change of variables, in which a hierarchical posterior is nearly normal."""
