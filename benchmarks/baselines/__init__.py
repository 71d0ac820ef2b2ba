"""The methods that the benchmarks compare HiBSA with."""
