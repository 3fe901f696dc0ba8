"""Reading a user's data, and checking them against a model."""
