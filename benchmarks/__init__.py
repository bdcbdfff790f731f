"""Speed and memory against peers. Run with `make bench`, or `python -m benchmarks NAME…`."""
