"""The ways to pay. The card that is presented decides which one is used."""
