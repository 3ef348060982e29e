"""The running of a job: its budget, progress, checkpoint and result. Nothing here knows a sampler by name."""
