"""Claims that depend on each other in time, and the processes by which they arrive."""
