"""Probabilities of failure. Knows nothing of structures."""
