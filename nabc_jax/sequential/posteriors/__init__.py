"""The posterior under a learnt likelihood: of one data set, or of many groups."""
