"""Tables as people and spreadsheets save them: text, headers, cells and numbers."""
