"""The paper's splitting methods: one file per algorithm, and one driver for all."""
