"""An emulated PC/SC reader, for use in this process or behind a real pcscd.

It stores the cipher and dual-card settings, but does not act on them.
"""
