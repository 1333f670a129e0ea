"""The observed entries of a tensor, in one process or on a cluster."""
