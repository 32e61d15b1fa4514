"""Benchmarks of jaxrna beside its peers. Run them with `make bench`."""
