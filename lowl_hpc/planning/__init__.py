"""What a run will cost, from its sizes alone, and a batch script that asks for that."""
