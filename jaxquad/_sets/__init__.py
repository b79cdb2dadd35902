"""The sets: immutable pytrees that describe where a projection may land."""
