"""A fleet: piles that charge on their own, and one central ledger that gathers their entries."""
