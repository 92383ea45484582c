"""Files and xarray in, xarray out."""
