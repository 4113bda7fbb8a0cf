"""The paper's figures, and the claims that they bear out."""
