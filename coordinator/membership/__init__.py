"""Who may join, who is here, and who is left out for a while."""
