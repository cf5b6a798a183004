"""One command for each paper, and one for the comparison on equal terms. Each writes to build/papers."""
