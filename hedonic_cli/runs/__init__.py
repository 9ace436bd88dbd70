"""The run folder, its manifest and the executor. The only place that writes files."""
