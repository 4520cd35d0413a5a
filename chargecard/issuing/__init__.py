"""The card desk: inspecting, issuing, topping up and unlocking cards, with the issuer's keys."""
