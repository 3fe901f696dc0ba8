"""Weights, populations and faults. It knows no distribution and no engine."""
