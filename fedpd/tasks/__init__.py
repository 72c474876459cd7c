"""What `problem=NAME` builds, its optimum, and how a model is scored and exported."""
