"""The equivalence tests, and the calibration that they share."""
