"""Keeps the ranks in agreement."""
