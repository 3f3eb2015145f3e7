"""The HTML report of an output folder, and its data as CSV."""
