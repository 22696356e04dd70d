"""Scenarios: the model, its files, and generated networks."""
