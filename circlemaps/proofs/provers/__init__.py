"""The searches for witnesses. Nothing here is trusted: `checker/` draws every conclusion."""
