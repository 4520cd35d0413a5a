"""Emulated ZLG600A and ZSN603, on a serial line, an RS-485 bus or an I²C bus.

Not emulated:

- collisions between cards or on RS-485, type B time slots, and application family identifiers;
- NTAG passwords, and levels 1 and 2 of a PLUS card;
- the effect of RF registers, SAM baud rates, PPS, T=1 and user keys; antennas but channel 0;
- the /INT and mode pins, auto-detect from power-up, and a wrongly measured baud rate.
"""
