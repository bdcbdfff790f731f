"""The data model: dim names, clocks, units and ragged arrays. No I/O."""
