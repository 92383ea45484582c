"""KDP and attenuation: ``python -m tests.benchmarks.kdp`` measures docs/accuracy/kdp.md."""
