"""Pickles, alone or inside other files, read without running their code."""
