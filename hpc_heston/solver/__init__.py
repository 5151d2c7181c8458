"""One solve: the job, the time loop, stopping and resuming."""
