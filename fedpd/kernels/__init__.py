"""Compiled code for the CPU, and the only place that imports Numba. Callers import a kernel when data are large."""
