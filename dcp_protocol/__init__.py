"""The ZLG600A-DCP wire protocol."""
