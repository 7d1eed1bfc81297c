"""How `lowl likelihood` builds each family of methods from a run file."""
