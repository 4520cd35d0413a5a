"""An emulated SAM8 with the standard firmware."""
