"""Output of results: fields, pictures and the output directory."""
