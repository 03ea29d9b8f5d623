"""A fit for people to read: the summary, its JSON form, and plots."""
