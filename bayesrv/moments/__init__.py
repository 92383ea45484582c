"""From I/Q to moments: one gate, and the clutter, overlay and noise around it.

`gate` fits single gates, and works inside a trace too. The modules beside it run on the host:
`batch` takes a batch of rays through `triage`, `overlay` and `polar`, with the `engine`. It may
import `radar`, `classic` and `spectra`.
"""
