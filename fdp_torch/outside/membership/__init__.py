"""``fdp.audit_model``: a membership attack on a finished model, with the user's own records."""
