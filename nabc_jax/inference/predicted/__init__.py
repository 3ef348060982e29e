"""The data sets that `predict` gives: from the simulator or from the learnt law, in the observed container."""
