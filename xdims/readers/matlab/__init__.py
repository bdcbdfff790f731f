"""MAT-files of every version."""
