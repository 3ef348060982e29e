"""The studies behind the paper's figures, and the benchmarks."""
