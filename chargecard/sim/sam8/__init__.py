"""An emulated SAM8 with the standard firmware.

It has no FM11RF005M or Shanghai-key card, and no loader: a reset to that restarts the firmware.
"""
