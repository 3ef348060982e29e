"""The search for a narrow posterior in a wide prior: many small rounds, each led by a regression and no network."""
