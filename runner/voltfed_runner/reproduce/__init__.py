"""``voltfed reproduce``: the paper's figures and tables, with its values beside ours."""
