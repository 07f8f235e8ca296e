"""The benchmarks behind docs/benchmarks.md. Each figure is measured beside its baseline, in one run."""
