"""The methods, and nothing else."""
