"""Averaged Doppler spectra as an instrument stores them, to the moments of their peaks.

`survey` learns from a sample how the bins scatter and what was done to the noise. `outline` fits
each spectrum with a floor and a few bells, and `moments` sums the bins with that outline's help.
The number of bells and of steps differs from one spectrum to the next, so this is in NumPy.
"""
