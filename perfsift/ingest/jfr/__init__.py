"""Java Flight Recorder files, which the JDK and async-profiler write and Pyroscope's Java client sends."""
