"""NetCDF, Zarr and xarray: datasets that follow the CF conventions, in and out."""
