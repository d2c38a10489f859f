"""What only the map of a neuron has: its voltage between spikes."""
