"""What a time means: its unit, its origin, and whether it was observed. No I/O."""
