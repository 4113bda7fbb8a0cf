write_claims = None
