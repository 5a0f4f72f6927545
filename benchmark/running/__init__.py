"""Doing a plan's work: jobs, the back ends that run them, and the store that keeps what is finished."""
