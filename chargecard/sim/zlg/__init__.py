"""Emulated ZLG600A and ZSN603, on a serial line, an RS-485 bus or an I²C bus."""
