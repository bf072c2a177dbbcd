"""The methods in JAX, and the tests of optimality by which all of them stop."""
