"""Runs the core for the front end: precision, compiling, memory, devices and host solvers."""
