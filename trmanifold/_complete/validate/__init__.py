"""Holding out samples, and scoring predictions of them."""
