"""The learnt likelihood of the rows of a table."""
