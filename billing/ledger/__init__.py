"""The ledger: hash-chained entries, and the tables that are derived from them."""
