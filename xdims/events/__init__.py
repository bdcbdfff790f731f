"""What counts as events or intervals."""
