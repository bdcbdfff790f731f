"""Schemas: their format, and checking, coercion and inference against them."""
