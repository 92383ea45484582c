"""The differential phase along a ray: KDP, and the attenuation that goes with it.

`profile` inverts rays. It picks the gates of weather and finds their noise (`gates`), unwraps them
(`unwrap`), and fits the model of `prior` (`fit`) with a Kalman smoother (`smoother`). `system`
finds what the rays of a sweep share, and `attenuation` turns the phase into decibels.

Inside, arrays have the gates first and the rays last, so that a CPU takes many rays in each step.
"""
