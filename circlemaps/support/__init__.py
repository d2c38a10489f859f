"""Small tools that know nothing of neurons: checks, limits, searches, sets and safe writes."""
