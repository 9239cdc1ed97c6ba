"""Held-out errors as scores, standard deviations and probabilities."""
