"""The private core: weights, populations, laws, the loop over time and its compilation."""
