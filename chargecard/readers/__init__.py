"""One Reader contract, and one driver per reader family."""
