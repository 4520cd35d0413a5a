"""The first files of a pile, a desk or a trial: what `chargecard init` writes."""
