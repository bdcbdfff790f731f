"""The `xdims` command."""
