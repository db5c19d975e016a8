"""Does the model fit the data, and did the inference converge?"""
