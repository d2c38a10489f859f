"""The one driver of sweeps over a grid, and its store. It knows no neuron and no map."""
