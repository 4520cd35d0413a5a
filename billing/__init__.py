"""Money, tariffs, metering, session states, card lists and the ledger."""
