"""The KKT system that every method and every derivative solves, in JAX. native/src/kkt has those in C++."""
