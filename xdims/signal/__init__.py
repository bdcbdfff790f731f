"""Verbs that run along the time of a sampled signal."""
