"""Answers questions about a problem at its current controls."""
