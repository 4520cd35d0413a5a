"""An emulated PC/SC reader, for use in this process or behind a real pcscd."""
