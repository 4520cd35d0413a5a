"""The card-reader service for the billing unit of an EV charging pile."""
