"""Talking to cards and SAMs, over any connection that carries APDUs.

Import from the modules: `purse`, `sam`, `mifare`, `issuer`, `keys`, `profile` and `errors`.
`apdu`, `atr` and `tlv` need only the standard library.
"""
