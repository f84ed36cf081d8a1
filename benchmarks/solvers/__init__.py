"""The contenders. Each is built for one `Case`, and `run()` takes it once through the log."""
