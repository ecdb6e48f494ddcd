"""The model file's format: rules that check a document and bring it to a normal form."""
