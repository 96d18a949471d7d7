"""The equation of one unknown: a block row of c(y, x) = 0."""
