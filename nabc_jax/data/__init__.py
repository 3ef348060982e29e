"""The user's data: their containers, labels, gaps and covariates, and their layout as tables of rows."""
