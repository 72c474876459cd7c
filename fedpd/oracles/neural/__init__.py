"""Any torch model, trained in mini-batches on its clients' examples."""
