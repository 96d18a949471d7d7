"""The problems as DOLFINx forms, with plain forward solves that make the synthetic data."""
