"""The Knothe-Rosenblatt map from uniform numbers to rows: each column given those before it."""
