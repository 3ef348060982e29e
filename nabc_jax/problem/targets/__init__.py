"""A problem as a method sees it: what is kept of each simulation, and how it is scored."""
