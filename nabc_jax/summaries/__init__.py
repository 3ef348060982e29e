"""The ways to compare data sets that are not calibrated tests, and the protocol of all."""
