"""The ``AuditCallback`` for Lightning and that for Hugging Face. Each is imported on request."""
