"""The two ways in which a PC/SC reader offers its SAMs."""

from collections.abc import Sequence
from contextlib import suppress

from chargecard.readers.contract import OutcomeUnknown, SamNotPowered
from chargecard.readers.pcsc.commands import SAM_SLOTS
from chargecard.readers.pcsc.controller import Controller
from chargecard.readers.pcsc.exchange import Channel, CommandFailed, Transmit
from chargecard.readers.pcsc.values import SamBaud, Status


class SeparateSams:
    """Each slot is a PC/SC reader of its own."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self.count = len(channels)
        self._channels = dict(enumerate(channels, 1))
        self._powered: set[int] = set()

    def claim(self) -> None:
        """Hold every SAM, or pcscd would power it down after a few idle seconds.

        Connecting powers a SAM without saying so. One that had lost its power must still be
        reported, since it has also lost its selected application.
        """
        for slot, channel in self._channels.items():
            with suppress(SamNotPowered, OutcomeUnknown):
                if channel.stayed_powered():
                    self._powered.add(slot)
                channel.connect()

    def power_on(self, slot: int) -> bytes:
        self._powered.discard(slot)
        channel = self._channels[slot]
        try:
            atr = channel.reset()
        except SamNotPowered:
            # The connection may have been to a SAM that has since been replaced.
            atr = channel.reset()
        self._powered.add(slot)
        return atr

    def power_off(self, slot: int) -> None:
        self._powered.discard(slot)
        self._channels[slot].close(power_off=True)

    def transmit(self, slot: int, apdu: bytes) -> bytes:
        _check_powered(slot, self._powered)
        channel = self._channels[slot]
        return channel.transmit(_for_t0(apdu) if channel.t0 else apdu)

    def close(self) -> None:
        for slot, channel in self._channels.items():
            channel.close(power_off=slot not in self._powered)


class SwitchedSams:
    """A command chooses the SAM behind the device controller. None can be powered off."""

    count = SAM_SLOTS

    def __init__(self, controller: Controller, transmit: Transmit) -> None:
        self._controller = controller
        self._transmit = transmit
        self._powered: set[int] = set()

    def claim(self) -> None:
        """Holding the device controller holds them all."""

    def power_on(self, slot: int) -> bytes:
        self._powered.discard(slot)
        try:
            atr = self._reset(slot)
        except CommandFailed as error:
            raise SamNotPowered(f"SAM slot {slot} gave no ATR; see that it holds a SAM") from error
        self._powered.add(slot)
        return atr

    def _reset(self, slot: int) -> bytes:
        # ISO 7816 starts at 9600 baud, but many Chinese SAMs start at 38400.
        with suppress(CommandFailed):
            return self._controller.reset_sam(slot, SamBaud.BAUD_9600)
        return self._controller.reset_sam(slot, SamBaud.BAUD_38400)

    def power_off(self, slot: int) -> None:
        self._powered.discard(slot)

    def transmit(self, slot: int, apdu: bytes) -> bytes:
        _check_powered(slot, self._powered)
        # Never remembered: a restart or a typed call can move the switch to another SAM.
        self._controller.switch_sam(slot)
        answer = self._transmit(apdu)
        if answer == Status.FAILED.to_bytes(2):
            self._powered.discard(slot)
            raise OutcomeUnknown(f"the SAM in slot {slot} did not answer")
        return answer

    def close(self) -> None:
        """The reader keeps them powered."""


def _for_t0(apdu: bytes) -> bytes:
    """T=0 has no place for Le after data, and some readers refuse it. The SAM answers 61xx."""
    return apdu[:-1] if len(apdu) > 6 and len(apdu) == 6 + apdu[4] else apdu


def _check_powered(slot: int, powered: set[int]) -> None:
    if slot not in powered:
        raise SamNotPowered(f"SAM slot {slot} is not powered")
