"""The tables as the newest migration leaves them. A pile and a fleet share this schema.

What only a fleet's central database has is in the .sql files of migrations/versions.
"""

from sqlalchemy import BigInteger, Boolean, Column, Index, Integer, MetaData, Table, Text, text

metadata = MetaData()

# SQLite makes a primary key the row's own number only when it is spelled INTEGER.
_RowNumber = BigInteger().with_variant(Integer, "sqlite")

# The record itself. Triggers refuse UPDATE and DELETE. See chain.py for `hash`.
entries = Table(
    "entries",
    metadata,
    Column("pile", Text, primary_key=True),
    Column("seq", BigInteger, primary_key=True, autoincrement=False),
    Column("at_ms", BigInteger, nullable=False),
    Column("kind", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("hash", Text, nullable=False),
    Index("entries_by_kind", "kind", "pile", "seq", sqlite_where=text("kind != 'session'")),
)

# Each session's latest `session` entry, with columns to search by.
sessions = Table(
    "sessions",
    metadata,
    Column("id", Text, primary_key=True),
    Column("pile", Text, nullable=False),
    Column("first_seq", BigInteger, nullable=False),
    Column("last_seq", BigInteger, nullable=False),
    Column("card", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("is_open", Boolean, nullable=False),
    Column("started_ms", BigInteger, nullable=False),
    Column("body", Text, nullable=False),
    Index("sessions_in_order", "first_seq", "pile", unique=True),
    Index("sessions_by_card", "card", "first_seq"),
    Index("sessions_by_time", "started_ms"),
    # It is partial on PostgreSQL too. Saying so here would load that dialect on every pile.
    Index("sessions_open", "card", "first_seq", sqlite_where=text("is_open = 1")),
)

# The latest reading of each running session. One small row, so a reading rewrites one page.
meters = Table(
    "meters",
    metadata,
    Column("session", Text, primary_key=True),
    Column("body", Text, nullable=False),
    sqlite_with_rowid=False,
)

events = Table(
    "events",
    metadata,
    Column("seq", _RowNumber, primary_key=True),
    Column("body", Text, nullable=False),
)

tariffs = Table(
    "tariffs",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

card_lists = Table(
    "card_lists",
    metadata,
    Column("card", Text, primary_key=True),
    Column("list", Text, primary_key=True),  # allowed, blocked or master
    Column("source", Text, primary_key=True, server_default="local"),  # or fleet
    Column("group_name", Text),
    Column("expires_ms", BigInteger),  # the first moment at which the row no longer holds
    Column("note", Text),
    Column("credit", Text),  # the most that an allowed card may owe, in yuan
    Index(
        "card_lists_unlimited",
        "expires_ms",
        sqlite_where=text("list = 'allowed' AND credit IS NULL"),
    ),
    sqlite_with_rowid=False,
)

# Every number of each purse and stored-value card. `card` is the one that its sessions hold.
card_names = Table(
    "card_names",
    metadata,
    Column("name", Text, primary_key=True),
    Column("card", Text, primary_key=True),
    Index("card_names_by_card", "card"),
    sqlite_with_rowid=False,
)

# What each card owes on credit at this pile, open sessions apart. See cards.py.
card_owed = Table(
    "card_owed",
    metadata,
    Column("card", Text, primary_key=True),
    Column("amount", Text, nullable=False),
    sqlite_with_rowid=False,
)

# The highest record counter seen on each stored-value card.
card_counters = Table(
    "card_counters",
    metadata,
    Column("card", Text, primary_key=True),
    Column("counter", BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# Other piles' sessions that wait for their card, with the GMAC that lets this pile debit it.
debts = Table(
    "debts",
    metadata,
    Column("card", Text, primary_key=True),
    Column("session", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

# Other piles' sessions that are charging a card, for a desk that is asked to unlock it.
running_locks = Table(
    "running_locks",
    metadata,
    Column("card", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

# The entries that the centre keeps in a pile's chain but does not use. On a pile it is empty.
set_aside = Table(
    "set_aside",
    metadata,
    Column("pile", Text, primary_key=True),
    Column("seq", BigInteger, primary_key=True, autoincrement=False),
)

# Small JSON values that must outlive a restart, such as which connectors are plugged.
memory = Table(
    "memory",
    metadata,
    Column("key", Text, primary_key=True),
    Column("body", Text, nullable=False),
    sqlite_with_rowid=False,
)
