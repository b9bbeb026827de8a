"""Tasks made of many related queries. Each only asks a `Session` questions."""
