"""One file for each kind of residual, which puts its terms together."""
