"""KDP and attenuation: ``python -m tests.benchmarks.kdp`` gives docs/accuracy/kdp.md its figures."""
