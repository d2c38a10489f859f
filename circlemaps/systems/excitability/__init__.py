"""The dynamics of an undriven neuron: equilibria, cycles, thresholds and firing rates."""
