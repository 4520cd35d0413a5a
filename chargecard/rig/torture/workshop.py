"""What a world is made from: its settings, and the files that one process's worlds share."""

import random
import shutil
import sqlite3
import tomllib
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from billing.ledger.database import Database, parse_url
from billing.ledger.store import Ledger
from billing.tariff import parse_tariff
from chargecard.rig.torture.equipment import draw_equipment
from chargecard.rig.torture.price_list import PLAIN, PRICE_LISTS, PriceList

PILE, NEIGHBOUR, DESK = "P0001", "P0002", "DESK"


@dataclass(frozen=True)
class Setup:
    driver: str
    options: Mapping[str, object] = field(default_factory=dict)  # the emulator's
    reader_options: Mapping[str, object] = field(default_factory=dict)
    purse: Mapping[str, object] = field(default_factory=dict)
    sams: int = 1
    t0: bool = False
    sam_refuses_repeats: bool = True
    guarded: bool = True
    connectors: int = 2
    pairing: str = "first"
    rating_kw: int = 120
    credit_yuan: int | None = None  # of the account card on the allowed list
    meter_step_wh: int = 0  # 0 for a meter that shows every 0.1 Wh
    meter_refresh_s: int = 1
    prices: PriceList = PLAIN
    reading_interval_s: int = 0


def random_setup(driver: str, chance: random.Random) -> Setup:
    options, reader_options = draw_equipment(driver, chance)
    return Setup(
        driver,
        options=options,
        reader_options=reader_options,
        purse={"needs_pin": chance.random() < 0.25, "mutual_authentication": chance.random() < 0.1},
        sams=2 if driver in ("dcp", "sam8") and chance.random() < 0.7 else 1,
        t0=chance.random() < 0.15,
        sam_refuses_repeats=chance.random() < 0.7,
        guarded=chance.random() < 0.5,
        connectors=chance.choice((1, 2, 2, 2, 2)),
        pairing=chance.choice(("first", "strict")),
        rating_kw=chance.choice((7, 60, 120, 360)),
        credit_yuan=chance.choice((None, 0, 10, 40, 150)),
        meter_step_wh=chance.choice((0, 0, 10, 100, 1000)),
        meter_refresh_s=chance.choice((1, 1, 60, 120)),
        prices=chance.choice(PRICE_LISTS),
        reading_interval_s=chance.choice((0, 0, 15, 300)),
    )


class Workshop:
    """One process's folder. Each world starts on fresh copies of a ledger that is made once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path, self._blank = folder / "ledger.db", folder / "blank.db"
        self.tariffs = {each: parse_tariff(tomllib.loads(each.toml())) for each in PRICE_LISTS}
        with closing(Ledger.open(f"sqlite:///{self.path}", PILE)) as ledger:
            # Closing it drops the connections, and keeps the compiled SQL for the next world.
            self.database = ledger.database
        shutil.copyfile(self.path, self._blank)
        self._databases = {PILE: self.database}
        self._in_use: list[str] = []

    def reset(self) -> None:
        self.close()
        self._in_use.clear()
        self.ledger(PILE)

    def close(self) -> None:
        for database in self._databases.values():
            database.close()

    def ledger(self, name: str) -> Ledger:
        """It is empty when a world first asks for it."""
        if name not in self._in_use:
            self._in_use.append(name)
            self._make_blank(path := self._path_of(name))
            if name not in self._databases:
                self._databases[name] = Database(parse_url(f"sqlite:///{path}"))
        return Ledger(self._databases[name], name)

    def gather(self) -> Database:
        """One database with the chains and sessions of all this world's ledgers."""
        if (names := list(self._in_use)) == [PILE]:
            return self.database
        centre = self.ledger("centre").database
        with closing(sqlite3.connect(self._path_of("centre"), isolation_level=None)) as connection:
            for name in names:
                connection.execute("ATTACH ? AS own", (str(self._path_of(name)),))
                for table in ("entries", "sessions", "tariffs"):
                    connection.execute(f"INSERT OR IGNORE INTO {table} SELECT * FROM own.{table}")
                connection.execute("DETACH own")
        return centre

    def _path_of(self, name: str) -> Path:
        return self.path if name == PILE else self.folder / f"{name}.db"

    def _make_blank(self, path: Path) -> None:
        for suffix in ("-wal", "-shm"):
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        shutil.copyfile(self._blank, path)
