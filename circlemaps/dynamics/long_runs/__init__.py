"""What one long orbit shows: averages, brackets and cycles. The analyses build on it."""
