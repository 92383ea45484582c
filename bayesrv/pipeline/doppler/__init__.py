"""`doppler_spectra`: files of spectra or of I/Q to a Dataset of spectra, moments and peaks."""
