"""The maths that both sides share: the arrays of a round, and the ADMM update of a row."""
