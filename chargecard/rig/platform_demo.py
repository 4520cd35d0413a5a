"""The demo's link to a real platform. The simulated clock waits for each of its answers."""

import logging
import time
from collections.abc import Callable
from typing import Self

from billing.session import Session
from chargecard.errors import Failure
from chargecard.ocpp.link import Link
from chargecard.rig.simulated import SimulatedPile
from chargecard.sim.builtin import make_card

_PATIENCE_S = 30
_POLL_S = 0.01


class Trial:
    def __init__(self, rig: SimulatedPile, say: Callable[[str], None]) -> None:
        self._rig, self._say = rig, say
        self._link = Link(rig.host)
        self._quiet = logging.NullHandler()  # the demo says itself what went wrong
        rig.restart()
        assert self._link.point is not None
        self._point = self._link.point

    def __enter__(self) -> Self:
        logging.getLogger("chargecard.ocpp").addHandler(self._quiet)
        self._rig.step()
        self._link.start()
        try:
            self.say("The platform has accepted the pile.")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._link.stop()
        logging.getLogger("chargecard.ocpp").removeHandler(self._quiet)

    def say(self, text: str) -> None:
        self._catch_up()
        self._say(text)

    def finish(self, session: Session) -> dict[str, object]:
        """Try an account card too. It gets no energy, so that the platform has nothing to bill."""
        rig, point = self._rig, self._point
        self._catch_up()
        number, warning = point.number_of(session), point.state().trouble
        self.say(f"The platform has it as transaction {number}, under the tag {point.paid_name}.")
        if warning:
            self.say(f"But {warning}.")
        rig.lift()
        rig.controller.unplug(1)
        card = make_card("m1-blank")
        rig.bay.present(card)
        rig.run_until(lambda: rig.pile.questions.pending)
        self._catch_up()
        rig.lift()
        refusals = [each["reason"] for each in rig.events if each["type"] == "card_refused"]
        answer, tag = refusals[-1] if refusals else "accepted", card.uid.hex().upper()
        rig.controller.unplug(1)
        self.say(f"The account card {tag} is tapped, with no car: {answer}.")
        return {
            "transaction_id": number,
            "paid_tag": point.paid_name,
            "account_card": {"tag": tag, "answer": answer},
            "dropped": point.state().dropped,
            "warning": warning,
        }

    def _catch_up(self) -> None:
        """Until a whole turn of the link, begun after this moment, has found nothing to send."""
        point, deadline_s = self._point, time.monotonic() + _PATIENCE_S
        awaited = point.turns + 2
        while point.idle_turn < awaited:
            if cause := point.hindrance:
                raise Failure(cause)
            if time.monotonic() > deadline_s:
                raise Failure("the platform did not answer in time")
            point.notice([])
            time.sleep(_POLL_S)
