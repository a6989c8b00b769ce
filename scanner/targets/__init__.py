"""Which endpoints a scan probes, and in what order."""
