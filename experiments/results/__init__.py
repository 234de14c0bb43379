"""The accuracy that the manual reports, on real data and against references."""
