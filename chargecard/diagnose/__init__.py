"""The doctor and the frame decoder."""
