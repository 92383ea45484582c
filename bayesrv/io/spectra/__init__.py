"""Files of Doppler spectra, read a few profiles at a time, and the file of their results."""
