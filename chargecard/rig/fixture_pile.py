"""The pile behind the fixture `chargecard_pile`, which takes Wh and card names as scenarios do."""

from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property

from billing.money import parse_wh
from chargecard.api.models import ConnectorAnswer, StopAnswer
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.bay import VirtualCard
from chargecard.sim.builtin import make_card

Wh = int | str | Decimal


class FixturePile(SimulatedPile):
    """Its requests answer as the HTTP API does. `controller` counts in tenths of a Wh instead.

    A reading must be named, as in `plug(wh=1000)`, so that it cannot be taken for a connector.
    """

    @cached_property
    def _cards(self) -> dict[str, VirtualCard]:
        return {}

    def card(self, card: VirtualCard | str) -> VirtualCard:
        """A built-in card, such as `purse`. A name means the same card all through a test."""
        if not isinstance(card, str):
            return card
        if card not in self._cards:
            self._cards[card] = make_card(card, random=self.random)
        return self._cards[card]

    def tap(
        self,
        card: VirtualCard | str,
        hold_s: float = 1.0,
        *,
        beside: Sequence[VirtualCard | str] = (),
    ) -> None:
        others = [beside] if isinstance(beside, str) else beside
        super().tap(self.card(card), hold_s, beside=[self.card(each) for each in others])

    def connector(self, connector: int = 1) -> ConnectorAnswer:
        return ConnectorAnswer.of(self.controller.connector(connector))

    def plug(self, connector: int = 1, *, wh: Wh) -> ConnectorAnswer:
        return ConnectorAnswer.of(self.controller.plug(connector, parse_wh(wh)))

    def meter(self, connector: int = 1, *, wh: Wh) -> ConnectorAnswer:
        return ConnectorAnswer.of(self.controller.meter(connector, parse_wh(wh)))

    def stop(self, connector: int = 1, *, wh: Wh, reason: str = "Local") -> StopAnswer:
        return StopAnswer.of(self.controller.stop(connector, parse_wh(wh), reason))

    def unplug(self, connector: int = 1) -> ConnectorAnswer:
        return ConnectorAnswer.of(self.controller.unplug(connector))
