"""Merging the reports of one regression (FBDetect §5.5)."""
