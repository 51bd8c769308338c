"""Patterns, brackets and parallel sums."""
