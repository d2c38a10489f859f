"""Compiling C and calling it: the compiler, its cache, threads, and the headers in `c/`."""
