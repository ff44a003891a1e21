"""From bytes to text to a table, and what the table and each of its columns is for."""
