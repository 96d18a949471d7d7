"""The residuals that compare a prediction with given numbers."""
