"""Noisy and many-variable runs, spike trains, their files and their measures."""
