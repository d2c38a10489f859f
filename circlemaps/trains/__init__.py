"""Spike trains, their files and their measures."""
