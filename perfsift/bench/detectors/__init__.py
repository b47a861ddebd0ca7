"""Change detectors for benchmark results. `registry` lists them, and `interface` says what each offers."""
