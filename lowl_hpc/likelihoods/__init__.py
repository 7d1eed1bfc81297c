"""Every likelihood, behind the one interface of `base`."""
