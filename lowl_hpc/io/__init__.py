"""Files: run files, users' formats, products, checkpoints and exports."""
