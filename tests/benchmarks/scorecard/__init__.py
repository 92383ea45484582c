"""The headline figures of every inversion, compared with stored values.

    python -m tests.benchmarks.scorecard [--only SUBJECT ...] [--commit REV] [--store]

It prints Markdown tables, and exits with 1 if a figure is worse than its stored value by more than
its Monte Carlo error. docs/accuracy/scorecard.md explains the rule.

To add a subject, add a file to `subjects/` whose `measure()` yields figures:

    '''One line on the inputs, which heads the table.'''

    import numpy as np

    import bayesrv
    from tests.benchmarks.scorecard.figures import LOWER, coverage, rms, share

    def measure():
        error, sd = ...  # (ray, gate), from seeded inputs
        yield share("off by 3 m/s", ~(abs(error) < 3), LOWER)
        yield rms("velocity error, m/s", error)
        yield coverage("velocity covered", error, sd)

Then run it with `--only NAME --store`, and commit `stored/NAME.json`.

- The first axis of an array counts independent things, such as rays or files. The standard error is
  measured over them, so give it at least ten.
- Use only bayesrv's public names, here and in whatever you import, so that it runs on any commit.
- `inputs.data_folder()` gives the measured data and `inputs.require("kdp")` asks for a function
  that older commits lack. Each skips the subject, with a reason, if what it asks for is not there.
- Aim at under a CPU minute. Most of that is compiling, so prefer schedules that others use.
"""
