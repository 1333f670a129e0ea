"""Manifolds of rings, and their metrics."""
