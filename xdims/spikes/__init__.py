"""Spike trains, and what is counted from them."""
