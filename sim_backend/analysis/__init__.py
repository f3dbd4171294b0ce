"""Comparing policies: baselines, bounds and plots."""
