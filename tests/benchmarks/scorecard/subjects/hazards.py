"""What a default `screen` keeps of clutter alone, the sun and a running radar's far echo."""

from tests.benchmarks import hazards
from tests.benchmarks.scorecard.figures import HIGHER, LOWER, NOMINAL, proportion


def measure():
    gates = 500
    for name, value in hazards.clutter_alone(n=gates).items():
        yield proportion(f"clutter alone, {name}", value, gates, LOWER)

    gates = 1500
    found = hazards.skirt(n=gates)
    directions = {"off by 3 m/s": LOWER, "velocity covered": NOMINAL, "power covered": NOMINAL}
    for name, better in directions.items():
        yield proportion(f"under clutter with a skirt: {name}", found[name], gates, better)

    # The four noisy rays have 100 empty gates and 50 of weather each.
    found = hazards.sun()
    yield proportion("sun: empty gates kept", found["empty gates kept"], 400, LOWER)
    yield proportion("sun: weather kept", found["weather kept"], 200, HIGHER)

    # A ray has 16 gates of each kind.
    rays = 12
    for name, value in hazards.running(rays).items():
        better = LOWER if "empty" in name else HIGHER
        yield proportion(f"running radar, {name}", value, 16 * rays, better)
