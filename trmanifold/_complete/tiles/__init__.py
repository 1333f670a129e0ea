"""Grids too large for one piece: models are learned on a few blocks, and fill tile by tile."""
