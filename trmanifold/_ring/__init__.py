"""Tensor rings and their algebra."""
