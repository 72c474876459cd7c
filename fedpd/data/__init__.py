"""What is in the user's files, and how it becomes numbers for each client."""
