"""Transforms between the caller's data and what the models are given."""
