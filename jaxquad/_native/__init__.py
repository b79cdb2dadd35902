"""The compiled kernel that speeds up the exact projection on a CPU. The library works without it."""
