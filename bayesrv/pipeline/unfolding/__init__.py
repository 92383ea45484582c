"""`dealias`: from whatever holds radar sweeps to the spatial model, and back.

`sources` gives a volume, `velocity` and `measured` its velocities in m/s, `scans` the rays that are
neighbours, `header` the interval in which they fold, and `parts` the input of the spatial model.
`outcome` makes the new fields, and `run` joins the steps. `unfolded` serves the commands that
build on them. It may import `io`, `winds` and `aliases`.
"""
