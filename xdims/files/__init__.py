"""Paths, lazy arrays and atomic writes: what every reader and writer needs."""
