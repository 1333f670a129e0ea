"""The models that `complete` tries, which share the interface of `base.Model`."""
