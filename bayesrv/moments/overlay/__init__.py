"""Ranges that share samples: finding them, and inverting them together.

`layout` says where each range lands, and `detection` which far ranges hold an echo. Those and the
gates under them are the `members`, which take turns in `rounds`. They pass covariances (`joint`,
over the `board`) or single variances (`whitened`). `run` drives it all from the host.
"""
