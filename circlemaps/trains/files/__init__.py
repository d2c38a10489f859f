"""Users' files of signals and spike trains, and Neo's objects."""
