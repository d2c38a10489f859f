"""Repeated trials under noise and frozen inputs."""
