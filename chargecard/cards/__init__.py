"""Talking to cards and SAMs, over any connection that carries APDUs.

Import from the modules: `purse`, `sam`, `mifare`, `issuer`, `keys`, `profile` and `errors`.
`apdu`, `atr` and `tlv` need only the standard library.

docs/cards.md says what the commands rest on. These smaller points are unsure too:

- A card that was never locked may answer 6985 for its lock proof. Either answer works.
- A repeated CERTIFY GREY LOCK or GREY DEBIT may get 6901 because the first one ran.
- A purse without grey lock answers its commands with 6D00, 6E00, 6A81 or 6A86.
- Under SM4, a challenge is filled up with zeros and the halves of the result are XORed, and the TAC
  key is used unfolded. Only SM4's MAC primitive has published values.
- The virtual chips take the inputs of the lock's MAC2 and of the GMAC from one source. They assume
  that a locked card refuses other changes with 9408, that an unread TAC does not prevent a lock,
  and that a SAM's counter moves when it certifies a card. The SAMTAC's formula is our own.
"""
