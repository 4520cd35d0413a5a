"""The PBOC key derivations and MACs, under DES and 3DES or under SM4.

`cryptography` is loaded at first use. It takes 7 MiB, and a pile leaves the ciphers to its SAM.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers import BlockCipherAlgorithm

CipherName = Literal["3des", "sm4"]

_INVERT = bytes(range(255, -1, -1))


def pad(data: bytes, block_size: int) -> bytes:
    """ISO 9797-1 method 2: always 80, then zeros to the end of a block."""
    return data + b"\x80" + bytes(-(len(data) + 1) % block_size)


def _xor_halves(data: bytes) -> bytes:
    return (int.from_bytes(data[:8]) ^ int.from_bytes(data[8:])).to_bytes(8)


def challenge_block(challenge: bytes, block_size: int) -> bytes:
    return challenge.ljust(block_size, b"\0")


def cryptogram_of(block: bytes) -> bytes:
    """The 8 bytes that the authentication commands carry of an encrypted block."""
    return block if len(block) == 8 else _xor_halves(block)


class Suite(ABC):
    """One cipher, with the rules that the purse builds on it."""

    block_size: int

    @abstractmethod
    def _algorithm(self, key: bytes) -> "BlockCipherAlgorithm": ...

    @abstractmethod
    def session_key(self, key: bytes, seed: bytes) -> bytes:
        """Derive a key from 8 bytes."""

    @abstractmethod
    def tac_key(self, key: bytes) -> bytes:
        """The key that TACs are computed under, from the card's TAC key."""

    def encrypt(self, key: bytes, blocks: bytes) -> bytes:
        from cryptography.hazmat.primitives.ciphers import Cipher, modes

        return Cipher(self._algorithm(key), modes.ECB()).encryptor().update(blocks)

    def last_block(self, key: bytes, blocks: bytes, iv: bytes) -> bytes:
        """The whole CBC-MAC of data that is already padded."""
        from cryptography.hazmat.primitives.ciphers import Cipher, modes

        encryptor = Cipher(self._algorithm(key), modes.CBC(iv)).encryptor()
        return encryptor.update(blocks)[-self.block_size :]

    def mac(self, key: bytes, data: bytes, iv: bytes = b"") -> bytes:
        """For secure messaging, `iv` is the card's challenge."""
        size = self.block_size
        return self.last_block(key, pad(data, size), challenge_block(iv, size))[:4]

    def diversify(self, key: bytes, factors: bytes) -> bytes:
        """`factors` are 8 bytes each, as a SAM is sent them: the first is applied last."""
        for end in range(len(factors), 0, -8):
            factor = factors[end - 8 : end]
            key = self.encrypt(key, factor + factor.translate(_INVERT))
        return key

    def cryptogram(self, key: bytes, challenge: bytes) -> bytes:
        """The answer to a challenge in INTERNAL or EXTERNAL AUTHENTICATE."""
        return cryptogram_of(self.encrypt(key, challenge_block(challenge, self.block_size)))

    def encrypt_message(self, key: bytes, data: bytes) -> bytes:
        """Encrypt the data of a command for secure messaging."""
        plain = bytes([len(data)]) + data
        if len(plain) % self.block_size:
            plain = pad(plain, self.block_size)
        return self.encrypt(key, plain)


class _Des(Suite):
    """DES under a key of 8 bytes, two-key 3DES under one of 16."""

    block_size = 8

    def _algorithm(self, key: bytes) -> "BlockCipherAlgorithm":
        from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES

        # The library warns of shorter keys. K1 K1 K1 and K1 K2 K1 are the same ciphers.
        return TripleDES((key * 3)[:24])

    def session_key(self, key: bytes, seed: bytes) -> bytes:
        return self.encrypt(key, seed)

    def tac_key(self, key: bytes) -> bytes:
        return _xor_halves(key)

    def last_block(self, key: bytes, blocks: bytes, iv: bytes) -> bytes:
        # A double key is used whole on the last block only (ISO 9797-1 algorithm 3).
        if len(key) == 16 and len(blocks) > 8:
            iv = super().last_block(key[:8], blocks[:-8], iv)
            blocks = blocks[-8:]
        return super().last_block(key, blocks, iv)


class _Sm4(Suite):
    block_size = 16

    def _algorithm(self, key: bytes) -> "BlockCipherAlgorithm":
        from cryptography.hazmat.primitives.ciphers.algorithms import SM4

        return SM4(key)

    def session_key(self, key: bytes, seed: bytes) -> bytes:
        return self.diversify(key, seed)

    def tac_key(self, key: bytes) -> bytes:
        return key


SUITES: dict[CipherName, Suite] = {"3des": _Des(), "sm4": _Sm4()}
