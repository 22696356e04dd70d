"""Ways to put Fogward to the test: simulation, load tests, audits and studies."""
