"""What an operator needs around a scan: a check of the machine, metrics and the information page."""
