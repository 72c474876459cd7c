"""What `data=NAME` loads: the user's files, public sets and generators."""
