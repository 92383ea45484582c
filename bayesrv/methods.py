"""The names of the classic methods, as `invert` and the command line take them."""

METHODS = (
    "pulse-pair",
    "pulse-pair-r1r2",
    "dual-prf",
    "staggered",
    "warde",
    "adpdf",
    "triple-prt",
    "clustering",
    "cho",
    "cho-clutter",
    "smprf",
)
