"""What archived moments say once they are unfolded: their errors, the wind, and averages.

`air` gives the probability that a velocity is the air's, and `errors` its SD, from `pulse_pair`
and the `scatter` of the data, whose `correlation` between gates is measured too. `profile` finds
the mean wind of each `layer`, and `superobservations` averages blocks of gates. It may import
`aliases`.
"""
