"""Proposals that look at the rest of the series, and bring the look-ahead that goes with it."""
