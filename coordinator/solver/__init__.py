"""The coordinator's maths: moving prices, making a feasible plan, and deciding when to stop."""
