"""Case files: their tables, and reading them."""
