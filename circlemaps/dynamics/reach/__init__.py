"""Set-valued dynamics: when a neuron can spike, and how stable that is (Brette and Guigon 2003)."""
