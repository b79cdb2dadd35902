"""The compiled kernel that speeds up the exact projection on a CPU. It is optional."""
