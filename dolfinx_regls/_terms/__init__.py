"""One term of J, with its derivatives."""
