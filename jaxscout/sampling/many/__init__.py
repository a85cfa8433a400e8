"""One model for many data sets."""
