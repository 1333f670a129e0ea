"""Every tuned constant of `complete`, each with its reason."""
