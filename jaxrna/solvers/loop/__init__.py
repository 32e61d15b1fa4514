"""What all solvers share: the driver, success, stalling, reports and derivatives."""
