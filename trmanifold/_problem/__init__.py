"""Problems on a ring: what was measured, the cost, and its damping."""
