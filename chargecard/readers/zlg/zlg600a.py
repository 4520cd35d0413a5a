"""The `zlg600a` driver."""

from chargecard.errors import UsageError
from chargecard.readers import common
from chargecard.readers.contract import ReaderConfig, Wiring
from chargecard.readers.zlg import driver, i2c
from chargecard.readers.zlg.commands import ZLG600A
from chargecard.readers.zlg.frames import FACTORY_ADDRESS, Framing
from chargecard.readers.zlg.modules import Zlg600a
from chargecard.readers.zlg.values import Interface, SamBaud, WorkMode
from dcp_protocol.errors import OutcomeUnknown, StatusError


def check(config: ReaderConfig) -> None:
    driver.check(config, ZLG600A, ("frame", "keep_settings"))
    _keeps_settings(config)
    has_address = driver.address(config) != FACTORY_ADDRESS and not i2c.is_bus(config.port)
    if not _framing(config) and has_address:
        raise UsageError('reader.address: the classic frame has no address; use frame "addressed"')


def connect(config: ReaderConfig, wiring: Wiring) -> "Zlg600aReader":
    port = driver.open_port(config, wiring, ZLG600A)
    with common.connecting(port, config):
        module = Zlg600a(
            port,
            baud=config.baud,
            framing=_framing(config),
            address=driver.address(config),
            clock=wiring.clock,
            trace=wiring.trace,
            reply_timeout_s=common.reply_timeout_s(config),
        )
        module.find()
        if not _keeps_settings(config):
            _switch(module, _framing(config))
            if not module.on_i2c and not common.rate_is_fixed(config):
                _fix_baud(module, config.baud or module.baud)
        return Zlg600aReader(module, config, wiring.clock)


def _framing(config: ReaderConfig) -> Framing:
    return Framing[common.option(config, "frame", "addressed", ("addressed", "classic")).upper()]


def _keeps_settings(config: ReaderConfig) -> bool:
    return common.option(config, "keep_settings", False, (True, False))


def _switch(module: Zlg600a, framing: Framing) -> None:
    if module.framing != framing:
        try:
            module.set_framing(framing)
        except OutcomeUnknown:
            module.find()
            if module.framing != framing:
                module.set_framing(framing)


def _fix_baud(module: Zlg600a, baud: int) -> None:
    """Stop the module from measuring the rate at each start.

    One that restarted would measure the next poll instead, and might then be deaf until its power
    was cut.
    """
    mode = module.work_mode()
    measures = mode.interface == Interface.AUTOMATIC
    if measures or module.baud != baud:
        driver.move_to_baud(module, baud)
    if measures:
        module.set_work_mode(WorkMode(Interface.UART, module.address, mode.detect))


class Zlg600aReader(driver.ZlgReader[Zlg600a]):
    def _reset_sam(self) -> bytes:
        try:
            return self.device.sam.reset(SamBaud.BAUD_9600)
        except StatusError:
            return self.device.sam.reset(SamBaud.BAUD_38400)
