"""PC/SC readers."""
