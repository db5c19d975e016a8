"""Names and formats of earlier releases. Nothing outside this folder knows of those."""
