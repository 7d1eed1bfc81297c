"""Other tools' files: one module for each layout, which reads it, writes it, or both."""
