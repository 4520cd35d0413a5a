"""`chargecard serve`."""

from chargecard.cli.common import ConfigFile


def serve(config: ConfigFile) -> None:
    """Run the service: the reader, the ledger and the HTTP API."""
    from chargecard.settings import load_settings

    settings = load_settings(config)

    from chargecard.api import server

    server.serve(settings)
