"""Checks of the model against the observed rows."""
