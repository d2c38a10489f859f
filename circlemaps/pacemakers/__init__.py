"""A neuron driven by a pacemaker, after Stiber, and maps fitted to its phases."""
