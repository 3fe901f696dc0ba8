"""The loop over time, eager or compiled."""
