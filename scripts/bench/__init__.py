"""The speed and memory benchmarks behind docs/performance.md. Run them with `make bench`."""
