"""What all solvers share: legs of lean steps, and the answers of a checkpoint.

Start at `driver`. `progress` says whether a run has gained, and `accuracy` whether it is
right. What comes next is each solver's own decision.
"""
