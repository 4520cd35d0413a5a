"""Card and SAM applications, independent of any reader."""
