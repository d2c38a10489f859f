"""Models with any number of variables: integration, equilibria and bifurcations."""
