"""Double-entry books, derived from a ledger's entries. docs/books.md states the rules.

`facts` reads what one entry says of money, `dating` gives it its day, and `items` turns the facts
about one lock, session or top-up into balanced postings. `reading` does all that for a ledger.
"""
