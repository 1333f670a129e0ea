"""The sampled contractions and the Gram recursion, compiled or in array-API code."""
