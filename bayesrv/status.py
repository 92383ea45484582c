"""What can be said of one element of a result, beyond its error bar."""

import enum


class Status(enum.IntFlag):
    """Bit flags, stored per element. Zero means that there is nothing to report."""

    OK = 0
    NO_DATA = 1
    """Too few samples were recorded; the estimate is NaN."""
    NO_SIGNAL = 2
    """Noise alone explains the data."""
    NOT_CONVERGED = 4
    """The solver stopped early; distrust the errors."""
    POOR_FIT = 8
    """The model does not describe the data; check the noise power and the schedule."""
    UNDETERMINED = 16
    """The data hardly constrain this element; it reflects the prior."""
    OVERLAID = 32
    """Echoes from other ranges share this gate's samples."""
    CLUTTER = 64
    """Ground clutter is more likely than not."""
    INTERFERENCE = 128
    """Samples that no echo explains were left out."""
    SATURATED = 256
    """Samples reached the end of the receiver's range, so the power is too low."""
    BIRDS = 512
    """The velocities scatter as those of birds do, so their mean may not be the wind."""
