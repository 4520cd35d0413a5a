"""Card presence, payment schemes, the pile and its recovery."""
