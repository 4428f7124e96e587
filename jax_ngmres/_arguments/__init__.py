"""Takes in what users pass, and says early what is wrong with it."""
