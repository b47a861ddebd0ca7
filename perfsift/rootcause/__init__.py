"""Reading changes from git, and ranking them as the cause of a regression (FBDetect §5.6)."""
