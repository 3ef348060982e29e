"""The checks of a fit by `indirect`, and the estimates of its error. `catalogue.py` lists the checks."""
