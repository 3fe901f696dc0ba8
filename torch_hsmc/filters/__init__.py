"""Filters: one base class that runs the time loop, and a step for each algorithm."""
