"""The link to an operator's platform over OCPP 1.6J. Only `link` touches the network."""
