"""Tempered paths, and the samplers and the filter that follow them."""
