"""What keeps faults out of a scale: the test of one epoch; and, with a memory, the hypotheses of
slow faults and the following of noise.
"""
