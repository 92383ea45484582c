"""KDP and attenuation for sweeps: finding their fields, and adding ours."""
