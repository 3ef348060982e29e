"""Studies, in `paper`, `validation` and `cases`; `benchmarks`; and here at the top, what they share."""
