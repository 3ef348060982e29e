"""The user's data: their containers, types, labels, order, gaps and covariates, and their layout as tables of rows."""
