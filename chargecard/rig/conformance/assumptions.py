"""What docs/cards.md assumes of a purse and a SAM. Those that risk the lock come last."""

from collections.abc import Callable
from contextlib import suppress

from chargecard.cards import fields
from chargecard.cards.errors import NoApplication, NoGreyLock, StatusError
from chargecard.cards.keys import KeyName
from chargecard.cards.results import LockStatus
from chargecard.rig.conformance.checks import Check
from chargecard.rig.conformance.locking import Lock, locked, open_sam, select
from chargecard.rig.conformance.probe import Breach, Untested
from chargecard.rig.conformance.stand import CPU_CARDS, Stand

_BY_FILE_ID = bytes.fromhex("3F01")
_TYPES = ("lock_type", "debit_type", "unlock_type")
_STANDARD, _FMCOS = (0x91, 0x93, 0x95), (0x92, 0x94, 0x96)
_WRONG_STATE = 0x6901
_PROBES = 5


def _refusal(command: Callable[[], object]) -> int | None:
    try:
        command()
    except StatusError as error:
        return error.status
    return None


def _expect(what: str, got: int | None, *allowed: int | None) -> str:
    def shown(status: int | None) -> str:
        return f"{status or 0x9000:04X}"

    if got not in allowed:
        raise Breach(f"{what} got {shown(got)}, not {' or '.join(map(shown, allowed))}")
    return f"{what} got {shown(got)}"


def sam_opens(stand: Stand) -> None:
    open_sam(stand)
    _expect("GET CHALLENGE", int.from_bytes(stand.sam.probe()[-2:]), 0x9000)


def application(stand: Stand) -> None:
    stand.card(*CPU_CARDS, lacking="a purse card")
    with suppress(NoApplication):
        stand.purse.select()
        return
    try:
        with stand.trying(application=_BY_FILE_ID):
            stand.purse.select()
    except StatusError:
        raise Untested("the card has no such application; ask its issuer for the AID") from None


def lock_proof(stand: Stand) -> str:
    stand.card(*CPU_CARDS, lacking="a purse card")
    if stand.plan.scrap and stand.profile.mutual_authentication:
        open_sam(stand)
    select(stand)
    try:
        proof = stand.purse.lock_proof()
    except NoGreyLock as error:
        return f"no grey lock: {error.status:04X}"
    except StatusError as error:
        if error.status == 0x6982:
            raise Untested("the card wants its PIN or mutual authentication first") from None
        raise
    return "never locked: 6985" if proof is None else proof.status.name.lower().replace("_", " ")


def _sign_with_either_counter(lock: Lock) -> None:
    if _refusal(lock.sign):
        with lock.stand.trying(sam_counter_step=1 - lock.stand.profile.sam_counter_step):
            lock.sign()


def _lock_and_debit(stand: Stand) -> None:
    with locked(stand) as lock:
        if lock.card.raw_balance >> 31 and stand.profile.balance_mask >> 31:
            stand.settings["cards.purse.balance_mask"] = "7FFFFFFF"
        proof = stand.purse.lock_proof()
        _sign_with_either_counter(lock)
        lock.debit()
        named = proof and (proof.terminal_id, proof.when, proof.offline_seq, proof.mac2)
        if named != (lock.terminal_id, lock.when, lock.card.offline_seq, lock.answer.mac2):
            raise Breach("the lock proof does not give the lock's terminal, time, counter and MAC2")
        proof = stand.purse.lock_proof()
        if not proof or proof.status is LockStatus.LOCKED or proof.tac != lock.tac or proof.amount:
            raise Breach("after the debit, the lock proof does not give its amount and TAC")
        if stand.purse.balance() != lock.card.balance:
            raise Breach("a debit of 0 changed the balance")


def lock_and_debit(stand: Stand) -> str:
    try:
        _lock_and_debit(stand)
    except StatusError as error:
        if "GREY LOCK" not in error.command or error.status not in (0x9302, 0x6A80):
            raise
        other = _FMCOS if stand.profile.lock_type != _FMCOS[0] else _STANDARD
        with stand.trying(**dict(zip(_TYPES, other, strict=True))):
            _lock_and_debit(stand)
    profile = stand.profile
    mutual = ", after mutual authentication" if profile.mutual_authentication else ""
    return f"type {profile.lock_type:02X}, factors: {len(profile.diversification)}{mutual}"


def get_gmac(stand: Stand) -> None:
    with locked(stand) as lock:
        if lock.sign() != stand.sam.last_grant(lock.grant.terminal_seq):
            raise Breach("GET GMAC gave another answer than GREY DEBIT")


def locked_card_refuses(stand: Stand) -> str:
    with locked(stand) as lock:
        status = _refusal(lambda: stand.purse.init_purchase(0, lock.terminal_id))
        return _expect("INITIALIZE FOR PURCHASE", status, 0x9408)


def wrong_counter(stand: Stand) -> str:
    with locked(stand) as lock:
        lock.sign()
        return _expect("the debit", _refusal(lambda: lock.debit(counter_off_by=7)), 0x9406)


def next_lock(stand: Stand) -> str:
    with locked(stand, keep_tac=True) as first:
        first.debit()
    with locked(stand, keep_tac=True) as second:
        if (steps := second.grant.terminal_seq - first.grant.terminal_seq) <= 0:
            raise Breach("two locks got the same counter from the SAM")
        return f"the SAM's counter moved by {steps}"


def _need_keys(stand: Stand, *names: KeyName) -> None:
    keys = stand.plan.keys
    if keys is None or not all(name in keys for name in names):
        raise Untested(f"give --keys, with {' and '.join(names)}")


def formulas(stand: Stand) -> None:
    _need_keys(stand, "purchase", "tac")
    with locked(stand) as lock:
        lock.debit()
    suite, card, grant, issuer = stand.profile.suite, lock.card, lock.grant, lock.issuer
    seq, terminal_seq = fields.counter(card.offline_seq, 2), grant.terminal_seq
    seed = card.random + seq + fields.counter(terminal_seq, 4)[2:]
    key = suite.session_key(issuer.card_key("purchase"), seed)
    key = suite.session_key(key, grant.terminal_random + b"\x80\0\0\0")
    by, when = lock.terminal_id, lock.when
    gtac = issuer.gtac(terminal_id=by, terminal_seq=terminal_seq, when=when)
    tac = issuer.debit_tac(amount=0, terminal_id=by, terminal_seq=terminal_seq, when=when)
    right = {
        "MAC2": lock.answer.mac2 == suite.mac(key, fields.money(card.raw_balance) + seq),
        "GMAC": lock.signed and lock.signed.gmac == suite.mac(key, fields.money(0)),
        "GTAC": lock.answer.gtac == gtac,
        "TAC": lock.tac == tac,
    }
    if wrong := [name for name, agrees in right.items() if not agrees]:
        raise Breach(f"these differ from ours, under {stand.profile.cipher}: {', '.join(wrong)}")


def online_unlock(stand: Stand) -> None:
    _need_keys(stand, "unlock")
    with locked(stand) as lock:
        lock.sign()  # the SAM's lock is closed, and the card can still be freed
        came, expected = lock.unlock_online()
        if came != expected:
            raise Breach("the card is unlocked, but its MAC3 differs from ours")


def repeats(stand: Stand) -> str:
    with locked(stand) as lock:
        status = _refusal(lambda: stand.sam.certify_lock(lock.answer.mac2))
        first = lock.sign()
        second = _refusal(lock.sign)
        again, lock.signed = lock.signed, first
        if again != first:
            raise Breach("a repeated GREY DEBIT gave another GMAC")
        certify = _expect("CERTIFY GREY LOCK", status, None, _WRONG_STATE)
        return f"{certify}; {_expect('GREY DEBIT', second, None, _WRONG_STATE)}"


def _survives(stand: Stand, what: str, disturb: Callable[[], object]) -> None:
    with locked(stand) as lock:
        disturb()
        try:
            lock.debit()
        except StatusError as error:
            raise Breach(f"after {what}, {error}") from None


def survives_polls(stand: Stand) -> None:
    _survives(stand, "polls and lights", stand.idle)


def survives_probe(stand: Stand) -> None:
    def probe() -> None:
        for _ in range(_PROBES):
            stand.sam.probe()
        stand.settings["cards.purse.probe_locked_sam"] = False

    _survives(stand, "the probe", probe)
    del stand.settings["cards.purse.probe_locked_sam"]


def survives_select(stand: Stand) -> None:
    _survives(stand, "SELECT", stand.sam.open)


def survives_power_cut(stand: Stand) -> None:
    def cut() -> None:
        stand.reader.sam_power_off(stand.profile.sam_slot)
        stand.clock.sleep(1)
        open_sam(stand)

    _survives(stand, "a power cut", cut)


ASSUMPTIONS: tuple[Check[Stand], ...] = (
    ("C1", "The SAM has a terminal ID and the application, and answers the probe", sam_opens),
    ("C2", "The card has the application, and file 15", application),
    ("C3", "The card gives a lock proof, 6985, or a known status for no grey lock", lock_proof),
    ("C4", "A lock and a debit of 0 work, and the lock proof shows each", lock_and_debit),
    ("C5", "GET GMAC takes the lock's terminal counter", get_gmac),
    ("C6", "A locked card refuses a purchase with 9408", locked_card_refuses),
    ("C7", "A debit with a wrong counter gets 9406", wrong_counter),
    ("C8", "An unread TAC does not prevent a lock, and the SAM's counter moves", next_lock),
    ("C9", "MAC2, the GMAC, the GTAC and the TAC follow our formulas", formulas),
    ("C10", "An online unlock for 0 follows our formulas", online_unlock),
    ("C11", "A repeated command to the SAM gets its first answer, or 6901", repeats),
    ("C12", "The SAM's open lock survives polls and lights", survives_polls),
    ("C13", "It survives the service's probe", survives_probe),
    ("C14", "It survives SELECT", survives_select),
    ("C15", "It survives a power cut", survives_power_cut),
)
# The others would only repeat its wrong MACs, which a card may count.
BASIC = ("C4",)
