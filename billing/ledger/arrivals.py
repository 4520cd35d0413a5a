"""Whether the centre can still be missing something that happened before an entry reached it."""

from sqlalchemy import Connection, text

_PILES = text("SELECT id, caught_up_at FROM piles WHERE NOT retired ORDER BY 2 NULLS FIRST, 1")
_ARRIVAL = text(
    "SELECT at FROM arrivals WHERE pile = :pile AND after < :seq ORDER BY after DESC LIMIT 1"
)
MAX_NAMED = 5


class Arrivals:
    """It goes by the server's clock alone. Make it before reading the entries that it judges."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._piles = connection.execute(_PILES).all()

    def awaited(self, pile: str, seq: int) -> list[str]:
        """The first few other piles that have not sent all they had when this entry came."""
        came = self._connection.scalar(_ARRIVAL, {"pile": pile, "seq": seq})
        return [
            name
            for name, caught_up in self._piles[: MAX_NAMED + 1]
            if name != pile and not (came and caught_up and caught_up > came)
        ][:MAX_NAMED]
