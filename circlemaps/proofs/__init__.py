"""Certificates, the provers, and a checker that imports no prover."""
